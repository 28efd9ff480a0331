/* Freeing, for the library's other calls. */
#ifndef SHM_CLIENT_API_FREE_H
#define SHM_CLIENT_API_FREE_H

#include <shm/shm.h>

/* As shm_free, but it accepts an object with SLOT_TAGGED. It is for the transaction that set that
 * bit, as it ends. */
int free_tagged_object(shm_heap *handle, shm_ref ref);

#endif

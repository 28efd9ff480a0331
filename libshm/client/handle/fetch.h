/* Getting descriptors of a heap that is attached already. By then the program may have closed ours,
 * entered a chroot or changed its user, so several sources are tried in turn. */
#ifndef SHM_CLIENT_HANDLE_FETCH_H
#define SHM_CLIENT_HANDLE_FETCH_H

#include "client/handle/handle.h"

/* The `fetch_fd` of a handle's heap, which replaces a descriptor that the program has closed. */
int fetch_heap_fd(struct heap *heap);

/* A writable description of the heap's file that nothing else uses, or -1 with the error set. */
int fetch_new_description(shm_heap *handle);

#endif

/* Becoming a client of a heap. It takes two steps, so that a parent can take the first for its
 * child. Both are taken under the process's lock. */
#ifndef SHM_CLIENT_HANDLE_JOIN_H
#define SHM_CLIENT_HANDLE_JOIN_H

#include "client/handle/handle.h"

/* Claims a client slot, with a lease that is kept but not yet anchored. Returns the id, or 0 with
 * the error set. */
uint32_t join_claim(shm_heap *handle, struct lease *lease);

/* Makes this process the client `id`, once it has checked that the lease holds. On failure the
 * lease is ended and the slot is left to the reaper. */
int join_as(shm_heap *handle, uint32_t id, struct lease *lease);

#endif

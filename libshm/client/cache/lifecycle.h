/* Opening and emptying an mcache. Only these functions know of all its parts. */
#ifndef SHM_CLIENT_CACHE_LIFECYCLE_H
#define SHM_CLIENT_CACHE_LIFECYCLE_H

#include "client/cache/mcache.h"

/* Readies an mcache, which is all zero or has been closed, for the thread in this slot. */
void mcache_open(struct mcache *cache, shm_heap *handle, struct thread_state *state,
                 uint32_t thread);

/* Gives back all that the mcache has of the heap's. It stays open. */
void mcache_flush(struct mcache *cache);

enum mcache_future { MCACHE_ENDS, MCACHE_BECOMES_SPARE };

/* Flushes an mcache, and makes every fast path pass it over. */
void mcache_close(struct mcache *cache, enum mcache_future future);

#endif

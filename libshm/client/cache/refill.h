/* Refilling the bins of an mcache. */
#ifndef SHM_CLIENT_CACHE_REFILL_H
#define SHM_CLIENT_CACHE_REFILL_H

#include "client/handle/mcache.h"

/* Gives an empty bin a slot. False at the limit, with no error set. */
bool mcache_refill(struct mcache *cache, unsigned span_class);

/* Takes a slot for an object of `size` bytes and zeroes them. A ref of 0 at the limit. */
struct shm_inline_slot mcache_take_zeroed(struct mcache *cache, unsigned span_class, size_t size);

void mcache_return_borrowed(struct mcache *cache);

/* Must follow either of the above, once the slot that they gave is live or has been forgotten. */
static inline void mcache_end_refill(struct mcache *cache)
{
    if (unlikely(cache->borrowed))
        mcache_return_borrowed(cache);
}

#endif

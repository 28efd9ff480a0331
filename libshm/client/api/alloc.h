/* The parts of allocating a manual object that resizing one needs too. */
#ifndef SHM_CLIENT_API_ALLOC_H
#define SHM_CLIENT_API_ALLOC_H

#include "client/cache/large.h"

/* For the profiler. Only a public function may use it. */
#define CALLER __builtin_return_address(0)

static inline shm_ref make_live(struct free_slot taken)
{
    /* Commit point. Killed before it, the slot is free; after it, the object stays. */
    store_release(taken.slot, SLOT_MANUAL);
    return taken.ref;
}

/* The bin for `size`, if the fast path may take a slot from it. */
static inline struct bin *ready_bin(struct mcache *cache, const shm_heap *handle, size_t size)
{
    if (unlikely(cache->fast_handle != handle) ||
        (unlikely(size > FINE_LIMIT) && size > MAX_SMALL_SIZE))
        return NULL;
    struct bin *bin = bin_for(cache, size);
    return likely(!bin_is_empty(bin)) ? bin : NULL;
}

/* Returns 0 at the limit, with no error set. */
shm_ref alloc_any(struct mcache *cache, size_t size, enum contents contents, const void *caller);

/* shm_alloc with no fast path. */
shm_ref alloc_slow(shm_heap *handle, size_t size, const void *caller);

#endif

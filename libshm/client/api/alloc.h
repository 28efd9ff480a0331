/* The parts of allocating a manual object that resizing one needs too. */
#ifndef SHM_CLIENT_API_ALLOC_H
#define SHM_CLIENT_API_ALLOC_H

#include "client/cache/large.h"
#include "client/cache/take.h"

/* The program's call site, which the profiler records. Only a public function may use this, since
 * anywhere else the return address lies in the library. */
#define CALLER __builtin_return_address(0)

/* The bin for `size`, if the fast path may take a slot from it. */
static inline struct shm_inline_bin *ready_bin(struct mcache *cache, const shm_heap *handle,
                                               size_t size)
{
    if (unlikely(cache->fast.handle != handle) ||
        (unlikely(size > FINE_LIMIT) && size > MAX_SMALL_SIZE))
        return NULL;
    struct shm_inline_bin *bin = bin_for(cache, size);
    return likely(!shm_inline_is_empty(bin)) ? bin : NULL;
}

struct alloc_request {
    struct slot_request slot;
    shm_ref ref; /* out */
};

/* Tries to serve the alloc_request at `context`, of any size. It is a limit_attempt. */
bool alloc_attempt(struct mcache *cache, void *context);

/* Stores a new object's slot byte, in place of shm_inline_make_live. The object's bytes may be
 * written first. */
struct alloc_commit {
    void (*make_live)(struct alloc_commit *commit, struct shm_inline_slot taken);
};

bool alloc_attempt_with(struct mcache *cache, struct alloc_request *request,
                        struct alloc_commit *commit);

/* shm_alloc with no fast path. */
shm_ref alloc_slow(shm_heap *handle, size_t size, const void *caller);

#endif

/* Allocating manual objects. */
#include "client/api/alloc.h"

#include <errno.h>
#include <string.h>

#include "client/cache/limit.h"
#include "client/diagnose/profile.h"
#include "client/process/current.h"
#include "os/error.h"

static ALWAYS_INLINE void make_live(struct mcache *cache, struct shm_inline_slot taken,
                                    struct mspan *large, unsigned span_class, void *context)
{
    struct alloc_commit *commit = context;
    (void)cache, (void)large, (void)span_class;
    if (commit)
        commit->make_live(commit, taken);
    else
        shm_inline_make_live(taken);
}

bool alloc_attempt_with(struct mcache *cache, struct alloc_request *request,
                        struct alloc_commit *commit)
{
    request->ref = mcache_take(cache, &request->slot, FOR_MANUAL, NOSCAN, make_live, commit);
    return request->ref != 0;
}

bool alloc_attempt(struct mcache *cache, void *context)
{
    return alloc_attempt_with(cache, context, NULL);
}

static inline shm_ref alloc_or_wait(struct mcache *cache, struct alloc_request request)
{
    if (!alloc_attempt(cache, &request))
        limit_retry(cache, request.slot.size, alloc_attempt, &request);
    return request.ref;
}

__attribute__((noinline)) shm_ref alloc_slow(shm_heap *handle, size_t size, const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    return cache ? alloc_or_wait(
                       cache, (struct alloc_request){{size, 1, ANY_CONTENTS, caller, ANY_CLASS}, 0})
                 : 0;
}

/* The arguments are ordered to match the registers in which shm_alloc already has them, so that the
 * fast path moves nothing for the sake of this call. */
static __attribute__((noinline)) shm_ref sample(shm_ref ref, size_t size, const void *caller)
{
    return profile_sample(&thread_cache()->sampler, ref, size, caller);
}

shm_ref shm_alloc(shm_heap *heap, size_t size)
{
    struct mcache *cache = thread_cache();
    struct shm_inline_bin *bin = ready_bin(cache, heap, size);
    if (unlikely(!bin))
        return alloc_slow(heap, size, CALLER);
    shm_ref ref = shm_inline_make_live(shm_inline_take(bin));
    return likely(!mcache_sample_is_due(cache, size)) ? ref : sample(ref, size, CALLER);
}

static __attribute__((noinline)) shm_ref alloc_from_slow(shm_heap *handle, size_t size,
                                                         const void *outer, const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return 0;
    /* A wrapper whose call was compiled to a jump has no frame, so the two are the same one. */
    cache->sampler.outer = outer == caller ? NULL : outer;
    shm_ref ref = alloc_slow(handle, size, caller);
    cache->sampler.outer = NULL;
    return ref;
}

shm_ref shm_alloc_from(shm_heap *heap, size_t size, const void *return_address)
{
    struct mcache *cache = thread_cache();
    struct shm_inline_bin *bin = ready_bin(cache, heap, size);
    if (unlikely(!bin || cache->fast.next_sample < (int64_t)size))
        return alloc_from_slow(heap, size, return_address, CALLER);
    cache->fast.next_sample -= (int64_t)size;
    return shm_inline_make_live(shm_inline_take(bin));
}

static __attribute__((noinline)) shm_ref calloc_slow(shm_heap *handle, size_t count, size_t size,
                                                     const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    size_t bytes;
    if (!cache)
        return 0;
    if (__builtin_mul_overflow(count, size, &bytes)) {
        error_set(ENOMEM, "%zu items of %zu bytes overflow size_t; check the count", count, size);
        return 0;
    }
    return alloc_or_wait(cache, (struct alloc_request){{bytes, 1, ZEROED, caller, ANY_CLASS}, 0});
}

shm_ref shm_calloc(shm_heap *heap, size_t count, size_t size)
{
    struct mcache *cache = thread_cache();
    size_t bytes;
    bool fine = !__builtin_mul_overflow(count, size, &bytes) && bytes <= FINE_LIMIT;
    struct shm_inline_bin *bin = fine ? ready_bin(cache, heap, bytes) : NULL;
    if (unlikely(!bin))
        return calloc_slow(heap, count, size, CALLER);
    shm_ref ref =
        mcache_count_new(cache, shm_inline_make_live(shm_inline_take(bin)), bytes, CALLER);
    memset(cache->base + ref, 0, bin->size);
    return ref;
}

shm_ref shm_alloc_aligned(shm_heap *heap, size_t size, size_t align)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return 0;
    if (align == 0 || (align & (align - 1)) != 0 || align > SHM_MAX_ALIGN) {
        error_set(EINVAL, "an alignment of %zu is not possible; use a power of two up to 2 MiB",
                  align);
        return 0;
    }
    return alloc_or_wait(cache,
                         (struct alloc_request){{size, align, ANY_CONTENTS, CALLER, ANY_CLASS}, 0});
}

/* Allocating manual objects. */
#include "client/api/alloc.h"

#include <errno.h>
#include <string.h>

#include "client/cache/limit.h"
#include "client/cache/refill.h"
#include "client/diagnose/debug.h"
#include "client/diagnose/profile.h"
#include "client/process/current.h"
#include "os/error.h"

static inline shm_ref make_live(struct shm_inline_slot taken, struct alloc_commit *commit)
{
    if (!commit)
        return shm_inline_make_live(taken);
    commit->make_live(commit, taken);
    return taken.ref;
}

/* This and alloc_large return 0 at the heap's limit, with no error set. */
static inline shm_ref alloc_small(struct mcache *cache, const struct alloc_request *request,
                                  struct alloc_commit *commit)
{
    /* Spans start on a page boundary, so every slot is aligned if the slot size is a multiple of
     * the alignment. Find the first such class. */
    unsigned size_class = size_class_of(debug_padded(cache, request->size));
    while ((size_classes[size_class].size & (request->align - 1)) != 0)
        size_class++;
    unsigned span_class = span_class_of(size_class, NOSCAN);
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    struct shm_inline_slot taken = {0};
    if (request->contents == ZEROED)
        taken = mcache_take_zeroed(cache, span_class, size_classes[size_class].size);
    else if (!shm_inline_is_empty(bin) || mcache_refill(cache, span_class))
        taken = shm_inline_take(bin);
    if (!taken.ref)
        return 0;
    if (unlikely(cache->debug))
        debug_open_slot(cache, taken.ref, request->size);
    make_live(taken, commit);
    mcache_end_refill(cache);
    return profile_count(cache, taken.ref, request->size, request->caller);
}

static inline shm_ref alloc_large(struct mcache *cache, const struct alloc_request *request,
                                  struct alloc_commit *commit)
{
    struct mspan *span =
        large_take(cache, request->size, request->align, NOSCAN, request->contents);
    if (!span)
        return 0;
    profile_label(cache, span, request->caller);
    shm_ref ref = make_live((struct shm_inline_slot){span->start, &span->large_slot}, commit);
    large_publish(span);
    return ref;
}

bool alloc_attempt_with(struct mcache *cache, struct alloc_request *request,
                        struct alloc_commit *commit)
{
    request->ref = request->size > MAX_SMALL_SIZE || request->align > PAGE_BYTES
                       ? alloc_large(cache, request, commit)
                       : alloc_small(cache, request, commit);
    return request->ref != 0;
}

bool alloc_attempt(struct mcache *cache, void *context)
{
    return alloc_attempt_with(cache, context, NULL);
}

static inline shm_ref alloc_or_wait(struct mcache *cache, struct alloc_request request)
{
    if (!alloc_attempt(cache, &request))
        limit_retry(cache, request.size, alloc_attempt, &request);
    return request.ref;
}

__attribute__((noinline)) shm_ref alloc_slow(shm_heap *handle, size_t size, const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    return cache ? alloc_or_wait(cache, (struct alloc_request){size, 1, ANY_CONTENTS, caller, 0})
                 : 0;
}

/* The arguments are ordered to match the registers in which shm_alloc already has them, so that the
 * fast path moves nothing for the sake of this call. */
static __attribute__((noinline)) shm_ref sample(shm_ref ref, size_t size, const void *caller)
{
    return profile_sample(thread_cache(), ref, size, caller);
}

shm_ref shm_alloc(shm_heap *heap, size_t size)
{
    struct mcache *cache = thread_cache();
    struct shm_inline_bin *bin = ready_bin(cache, heap, size);
    if (unlikely(!bin))
        return alloc_slow(heap, size, CALLER);
    shm_ref ref = shm_inline_make_live(shm_inline_take(bin));
    return likely(!profile_is_due(cache, size)) ? ref : sample(ref, size, CALLER);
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
    return alloc_or_wait(cache, (struct alloc_request){bytes, 1, ZEROED, caller, 0});
}

shm_ref shm_calloc(shm_heap *heap, size_t count, size_t size)
{
    struct mcache *cache = thread_cache();
    size_t bytes;
    bool fine = !__builtin_mul_overflow(count, size, &bytes) && bytes <= FINE_LIMIT;
    struct shm_inline_bin *bin = fine ? ready_bin(cache, heap, bytes) : NULL;
    if (unlikely(!bin))
        return calloc_slow(heap, count, size, CALLER);
    shm_ref ref = profile_count(cache, shm_inline_make_live(shm_inline_take(bin)), bytes, CALLER);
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
    return alloc_or_wait(cache, (struct alloc_request){size, align, ANY_CONTENTS, CALLER, 0});
}

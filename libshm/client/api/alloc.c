/* Allocating manual objects. */
#include "client/api/alloc.h"

#include <errno.h>
#include <string.h>

#include "client/cache/debug.h"
#include "client/cache/grow.h"
#include "client/cache/profile.h"
#include "client/cache/refill.h"
#include "client/process/current.h"
#include "os/error.h"

/* This and alloc_large return 0 at the heap's limit, and leave it to the caller to set the
 * error. */
static shm_ref alloc_small(struct mcache *cache, unsigned size_class, enum contents contents)
{
    unsigned span_class = span_class_of(size_class, NOSCAN);
    struct bin *bin = &cache->bins[span_class];
    if (contents == ZEROED) {
        struct free_slot taken =
            mcache_take_zeroed(cache, span_class, size_classes[size_class].size);
        return taken.ref ? make_live(taken) : 0;
    }
    return !bin_is_empty(bin) || mcache_refill(cache, span_class) ? make_live(bin_take(bin)) : 0;
}

static inline shm_ref finish_small(struct mcache *cache, shm_ref ref, size_t size,
                                   const void *caller)
{
    if (!ref)
        return 0;
    if (unlikely(cache->debug))
        debug_open_slot(cache, ref, size);
    return profile_count(cache, ref, size, caller);
}

static shm_ref alloc_large(struct mcache *cache, size_t size, size_t align, enum contents contents,
                           const void *caller)
{
    struct mspan *span = large_take(cache, size, align, NOSCAN, contents);
    if (!span)
        return 0;
    profile_label(cache, span, caller);
    shm_ref ref = make_live((struct free_slot){span->start, &span->large_slot});
    large_publish(span);
    return ref;
}

shm_ref alloc_any(struct mcache *cache, size_t size, enum contents contents, const void *caller)
{
    if (size > MAX_SMALL_SIZE)
        return alloc_large(cache, size, 1, contents, caller);
    unsigned size_class = size_class_of(debug_padded(cache, size));
    return finish_small(cache, alloc_small(cache, size_class, contents), size, caller);
}

static inline shm_ref or_failure(struct mcache *cache, shm_ref ref, size_t size)
{
    return ref ? ref : grow_failed(cache->heap, size);
}

__attribute__((noinline)) shm_ref alloc_slow(shm_heap *handle, size_t size, const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    return cache ? or_failure(cache, alloc_any(cache, size, ANY_CONTENTS, caller), size) : 0;
}

/* The arguments are ordered to match the registers in which shm_alloc already has them, so that the
 * fast path moves nothing for the sake of this call. */
static __attribute__((noinline)) shm_ref sample(shm_ref ref, size_t size, const void *caller)
{
    return profile_sample(thread_cache, ref, size, caller);
}

shm_ref shm_alloc(shm_heap *handle, size_t size)
{
    struct mcache *cache = thread_cache;
    struct bin *bin = ready_bin(cache, handle, size);
    if (unlikely(!bin))
        return alloc_slow(handle, size, CALLER);
    shm_ref ref = make_live(bin_take(bin));
    return likely(!profile_is_due(cache, size)) ? ref : sample(ref, size, CALLER);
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
    return or_failure(cache, alloc_any(cache, bytes, ZEROED, caller), bytes);
}

shm_ref shm_calloc(shm_heap *handle, size_t count, size_t size)
{
    struct mcache *cache = thread_cache;
    size_t bytes;
    bool fine = !__builtin_mul_overflow(count, size, &bytes) && bytes <= FINE_LIMIT;
    struct bin *bin = fine ? ready_bin(cache, handle, bytes) : NULL;
    if (unlikely(!bin))
        return calloc_slow(handle, count, size, CALLER);
    shm_ref ref = profile_count(cache, make_live(bin_take(bin)), bytes, CALLER);
    memset(cache->base + ref, 0, bin->size);
    return ref;
}

shm_ref shm_alloc_aligned(shm_heap *handle, size_t size, size_t align)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return 0;
    if (align == 0 || (align & (align - 1)) != 0 || align > SHM_MAX_ALIGN) {
        error_set(EINVAL, "an alignment of %zu is not possible; use a power of two up to 2 MiB",
                  align);
        return 0;
    }
    if (size > MAX_SMALL_SIZE || align > PAGE_BYTES)
        return or_failure(cache, alloc_large(cache, size, align, ANY_CONTENTS, CALLER), size);

    /* Spans start on a page boundary, so every slot is aligned if the slot size is a multiple of
     * the alignment. Find the first such class. */
    unsigned size_class = size_class_of(debug_padded(cache, size));
    while ((size_classes[size_class].size & (align - 1)) != 0)
        size_class++;
    shm_ref ref = alloc_small(cache, size_class, ANY_CONTENTS);
    return or_failure(cache, finish_small(cache, ref, size, CALLER), size);
}

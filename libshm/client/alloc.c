/* Allocating manual objects. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "client/debug.h"
#include "client/grow.h"
#include "client/large.h"
#include "client/lookup.h"
#include "client/profile.h"
#include "client/thread.h"
#include "os/error.h"

#define CALLER __builtin_return_address(0)

enum { MALLOC_ALIGN = 16 };

static inline shm_ref make_live(struct free_slot taken)
{
    /* Commit point. Killed before it, the slot is free; after it, the object stays. */
    store_release(taken.slot, SLOT_MANUAL);
    return taken.ref;
}

/* Returns 0 at the limit, with no error set. So does alloc_large. */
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

static inline shm_ref alloc_any(struct mcache *cache, size_t size, enum contents contents,
                                const void *caller)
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

static __attribute__((noinline)) shm_ref alloc_slow(shm_heap *heap, size_t size, const void *caller)
{
    struct mcache *cache = mcache_of(heap);
    return cache ? or_failure(cache, alloc_any(cache, size, ANY_CONTENTS, caller), size) : 0;
}

static __attribute__((noinline)) shm_ref sample(shm_ref ref, size_t size, const void *caller)
{
    return profile_sample(thread_cache, ref, size, caller);
}

/* The bin for `size`, if the fast path may take a slot from it. */
static inline struct bin *ready_bin(struct mcache *cache, const shm_heap *heap, size_t size)
{
    if (unlikely(cache->fast_handle != heap) ||
        (unlikely(size > FINE_LIMIT) && size > MAX_SMALL_SIZE))
        return NULL;
    struct bin *bin = bin_for(cache, size);
    return likely(!bin_is_empty(bin)) ? bin : NULL;
}

shm_ref shm_alloc(shm_heap *heap, size_t size)
{
    struct mcache *cache = thread_cache;
    struct bin *bin = ready_bin(cache, heap, size);
    if (unlikely(!bin))
        return alloc_slow(heap, size, CALLER);
    shm_ref ref = make_live(bin_take(bin));
    return likely(!profile_is_due(cache, size)) ? ref : sample(ref, size, CALLER);
}

static __attribute__((noinline)) shm_ref calloc_slow(shm_heap *heap, size_t count, size_t size,
                                                     const void *caller)
{
    struct mcache *cache = mcache_of(heap);
    size_t bytes;
    if (!cache)
        return 0;
    if (__builtin_mul_overflow(count, size, &bytes)) {
        error_set(ENOMEM, "%zu items of %zu bytes overflow size_t; check the count", count, size);
        return 0;
    }
    return or_failure(cache, alloc_any(cache, bytes, ZEROED, caller), bytes);
}

shm_ref shm_calloc(shm_heap *heap, size_t count, size_t size)
{
    struct mcache *cache = thread_cache;
    size_t bytes;
    bool fine = !__builtin_mul_overflow(count, size, &bytes) && bytes <= FINE_LIMIT;
    struct bin *bin = fine ? ready_bin(cache, heap, bytes) : NULL;
    if (unlikely(!bin))
        return calloc_slow(heap, count, size, CALLER);
    shm_ref ref = profile_count(cache, make_live(bin_take(bin)), bytes, CALLER);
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
    if (size > MAX_SMALL_SIZE || align > PAGE_BYTES)
        return or_failure(cache, alloc_large(cache, size, align, ANY_CONTENTS, CALLER), size);

    /* Spans start on a page, so every slot of a class is aligned as its size is. */
    unsigned size_class = size_class_of(debug_padded(cache, size));
    while ((size_classes[size_class].size & (align - 1)) != 0)
        size_class++;
    shm_ref ref = alloc_small(cache, size_class, ANY_CONTENTS);
    return or_failure(cache, finish_small(cache, ref, size, CALLER), size);
}

static bool resize_large(struct mcache *cache, struct object *object, size_t size,
                         const void *caller)
{
    struct mspan *span = object->view.span;
    if (!large_own(cache, span, object->view.start))
        return false;
    object->size = span->npages * PAGE_BYTES; /* a killed owner's resize is undone by now */
    bool resized = size <= object->size && size > object->size / 4 * 3;
    if (!resized && size > MAX_SMALL_SIZE && !grow_is_hopeless(cache->heap, size))
        resized = mheap_resize_span(cache->heap, &object->view,
                                    (uint32_t)(round_up(size, PAGE_BYTES) / PAGE_BYTES));
    if (resized)
        profile_label(cache, span, caller);
    large_publish(span);
    return resized;
}

/* The smallest classes differ in alignment, so an object there stays only in its own. */
static inline bool fits_its_slot(size_t size, size_t slot_size)
{
    return size <= slot_size && ((size > slot_size / 2 && slot_size % MALLOC_ALIGN == 0) ||
                                 size_classes[size_class_of(size)].size == slot_size);
}

/* What has outgrown its place once will likely do so again, so a large object moves to one with a
 * quarter to spare, unless the heap is nearly full. That keeps repeated growth linear. */
static size_t with_room_to_grow(const struct heap *heap, const struct object *object, size_t size)
{
    uint64_t limit = load_relaxed(&heap->header->mheap.limit);
    size_t roomy = size + size / 4;
    bool worthwhile = size > MAX_SMALL_SIZE && size - object->size < object->size / 4;
    return worthwhile && heap_bytes_in_use(heap) + 2 * roomy < limit ? roomy : size;
}

/* Killed here, both objects stay, and the caller's is whole. */
static inline shm_ref move(struct mcache *cache, shm_ref from, shm_ref to, size_t bytes)
{
    memcpy(cache->base + to, cache->base + from, bytes);
    shm_free(mcache_handle(cache), from);
    return to;
}

static __attribute__((noinline)) shm_ref realloc_slow(shm_heap *heap, shm_ref ref, size_t size,
                                                      const void *caller)
{
    if (!ref)
        return alloc_slow(heap, size, caller);
    struct mcache *cache = mcache_of(heap);
    struct object object;
    if (!cache)
        return 0;
    if (object_find(cache->heap, ref, &object) != SHM_LIFETIME_MANUAL) {
        lookup_refuse(cache->heap, ref, "shm_realloc needs a live manual object");
        return 0;
    }
    if (object.view.kind == SPAN_LARGE
            ? resize_large(cache, &object, size, caller)
            : fits_its_slot(size, object.size) && !debug_has_red_zones(object.view.span))
        return ref;

    shm_ref moved =
        alloc_any(cache, with_room_to_grow(cache->heap, &object, size), ANY_CONTENTS, caller);
    /* Failing has emptied the caches and swept, which may have freed the pages that follow. */
    if (!moved && object.view.kind == SPAN_LARGE && resize_large(cache, &object, size, caller))
        return ref;
    if (unlikely(cache->debug) && (moved || size <= object.size))
        debug_allow_object(heap, ref, object.size);
    if (moved)
        return move(cache, ref, moved, min_u64(size, object.size));
    return size <= object.size ? ref : grow_failed(cache->heap, size);
}

shm_ref shm_realloc(shm_heap *heap, shm_ref ref, size_t size)
{
    struct mcache *cache = thread_cache;
    _Atomic uint8_t *slot = NULL;
    const struct bin *old =
        cache->fast_handle == heap ? mcache_find_owned(cache, ref, &slot) : NULL;
    if (old && fits_its_slot(size, old->size))
        return ref;
    struct bin *bin = old ? ready_bin(cache, heap, size) : NULL;
    if (!bin)
        return realloc_slow(heap, ref, size, CALLER);
    shm_ref moved = profile_count(cache, make_live(bin_take(bin)), size, CALLER);
    return move(cache, ref, moved, min_u64(size, old->size));
}

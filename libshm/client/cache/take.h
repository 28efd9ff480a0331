/* Taking a slot of any size, for every path but the fast ones.
 *
 * The thread owns the slot's span until the caller has stored the slot's byte. So if it is killed,
 * the reaper finds the span, and the byte says whether the object was made. */
#ifndef SHM_CLIENT_CACHE_TAKE_H
#define SHM_CLIENT_CACHE_TAKE_H

#include "client/cache/large.h"
#include "client/cache/refill.h"

/* Which slots of other classes will do at the limit. */
enum other_classes { ANY_CLASS, CACHE_LINE_CLASSES, NO_OTHER_CLASS };

struct slot_request {
    size_t size, align;
    enum contents contents;
    const void *caller;
    enum other_classes others;
};

enum slot_use {
    FOR_MANUAL, /* under memcheck, the bytes after `size` are forbidden */
    FOR_COLLECTED,
    FOR_PART, /* of another object. The profiler does not record it. */
};

/* Writes what must be there first, and then stores the slot's byte. `large` is the span of a large
 * slot. For a small one it is NULL, and `span_class` is given. */
typedef void (*slot_filler)(struct mcache *cache, struct shm_inline_slot taken, struct mspan *large,
                            unsigned span_class, void *context);

static ALWAYS_INLINE shm_ref take_large(struct mcache *cache, const struct slot_request *request,
                                        enum slot_use use, enum scanning scanning, slot_filler fill,
                                        void *context)
{
    struct mspan *span =
        large_take(cache, request->size, request->align, scanning, request->contents);
    if (!span)
        return 0;
    if (use == FOR_PART)
        store_relaxed(&span->site, 0); /* A cached span keeps its last label. */
    else
        profile_label(&cache->sampler, span, request->caller);
    shm_ref ref = span->start;
    fill(cache, (struct shm_inline_slot){ref, &span->large_slot}, span, 0, context);
    large_publish(span);
    return ref;
}

static ALWAYS_INLINE struct shm_inline_slot take_from_bin(struct mcache *cache, unsigned span_class,
                                                          enum contents contents)
{
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    if (contents == ZEROED)
        return mcache_take_zeroed(cache, span_class);
    return !shm_inline_is_empty(bin) || mcache_refill(cache, span_class)
               ? shm_inline_take(bin)
               : (struct shm_inline_slot){0};
}

static ALWAYS_INLINE shm_ref take_small(struct mcache *cache, const struct slot_request *request,
                                        enum slot_use use, enum scanning scanning, slot_filler fill,
                                        void *context)
{
    unsigned size_class = size_class_of(
        use == FOR_MANUAL ? debug_padded(cache->debug, request->size) : request->size);
    /* Spans start on a page boundary, so every slot is aligned if the slot size is a multiple of
     * the alignment. Find the first such class. */
    while ((size_classes[size_class].size & (request->align - 1)) != 0)
        size_class++;
    unsigned span_class = span_class_of(size_class, scanning);
    struct shm_inline_slot taken = take_from_bin(cache, span_class, request->contents);
    if (unlikely(!taken.ref)) {
        size_t align = request->others == CACHE_LINE_CLASSES ? CACHE_LINE : request->align;
        span_class =
            request->others == NO_OTHER_CLASS ? 0 : mcache_refill_other(cache, span_class, align);
        if (!span_class)
            return 0;
        taken = take_from_bin(cache, span_class, request->contents);
    }
    const struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    if (unlikely(cache->debug))
        debug_open_slot(&cache->debugger, taken.ref, use == FOR_MANUAL ? request->size : bin->size,
                        bin->size);
    fill(cache, taken, NULL, span_class, context);
    if (unlikely(cache->small.single_use))
        mcache_return_single_use(cache);
    /* A collected object may yet be abandoned or shared by tiny ones, so its maker counts it. */
    return use == FOR_MANUAL ? mcache_count_new(cache, taken.ref, request->size, request->caller)
                             : taken.ref;
}

/* Returns the slot's ref, or 0 at the heap's limit, with no error set. */
static ALWAYS_INLINE shm_ref mcache_take(struct mcache *cache, const struct slot_request *request,
                                         enum slot_use use, enum scanning scanning,
                                         slot_filler fill, void *context)
{
    return request->size > MAX_SMALL_SIZE || request->align > PAGE_BYTES
               ? take_large(cache, request, use, scanning, fill, context)
               : take_small(cache, request, use, scanning, fill, context);
}

#endif

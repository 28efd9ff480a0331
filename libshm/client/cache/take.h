/* Taking a slot of any size, for every path but the fast ones.
 *
 * A caller takes a slot, writes what must be there first, stores the slot's byte and then calls
 * mcache_publish. Until that call the thread owns the slot's span. So if it is killed, the reaper
 * finds the span, and the byte says whether the object was made. */
#ifndef SHM_CLIENT_CACHE_TAKE_H
#define SHM_CLIENT_CACHE_TAKE_H

#include "client/cache/large.h"
#include "client/cache/refill.h"

struct slot_request {
    size_t size, align;
    enum scanning scanning;
    enum contents contents;
    bool has_red_zone; /* under memcheck, the bytes after `size` are forbidden */
    bool is_profiled;  /* a large object's span is labelled with `caller` */
    const void *caller;
};

struct taken_slot {
    struct shm_inline_slot slot; /* its ref is 0 at the heap's limit, with no error set */
    struct mspan *large;         /* NULL for a small slot */
    unsigned span_class;         /* of a small slot */
};

static ALWAYS_INLINE struct taken_slot take_large(struct mcache *cache,
                                                  const struct slot_request *request)
{
    struct mspan *span =
        large_take(cache, request->size, request->align, request->scanning, request->contents);
    if (!span)
        return (struct taken_slot){0};
    if (request->is_profiled)
        profile_label(&cache->sampler, span, request->caller);
    else
        store_relaxed(&span->site, 0); /* A cached span keeps its last label. */
    return (struct taken_slot){.slot = {span->start, &span->large_slot}, .large = span};
}

static ALWAYS_INLINE struct taken_slot take_small(struct mcache *cache,
                                                  const struct slot_request *request)
{
    unsigned size_class = size_class_of(
        request->has_red_zone ? debug_padded(cache->debug, request->size) : request->size);
    /* Spans start on a page boundary, so every slot is aligned if the slot size is a multiple of
     * the alignment. Find the first such class. */
    while ((size_classes[size_class].size & (request->align - 1)) != 0)
        size_class++;
    struct taken_slot taken = {.span_class = span_class_of(size_class, request->scanning)};
    struct shm_inline_bin *bin = &cache->fast.bins[taken.span_class];
    if (request->contents == ZEROED)
        taken.slot = mcache_take_zeroed(cache, taken.span_class);
    else if (!shm_inline_is_empty(bin) || mcache_refill(cache, taken.span_class))
        taken.slot = shm_inline_take(bin);
    if (unlikely(cache->debug) && taken.slot.ref)
        debug_open_slot(&cache->debugger, taken.slot.ref,
                        request->has_red_zone ? request->size : bin->size, bin->size);
    return taken;
}

static ALWAYS_INLINE struct taken_slot mcache_take(struct mcache *cache,
                                                   const struct slot_request *request)
{
    return request->size > MAX_SMALL_SIZE || request->align > PAGE_BYTES
               ? take_large(cache, request)
               : take_small(cache, request);
}

static ALWAYS_INLINE void mcache_publish(struct mcache *cache, struct taken_slot taken)
{
    if (taken.large)
        large_publish(taken.large);
    else if (unlikely(cache->small.single_use))
        mcache_return_single_use(cache);
}

#endif

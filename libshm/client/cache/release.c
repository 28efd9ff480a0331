/* Giving an mcache's spans back.
 *
 * A thread that frees far more than it allocates gives spans back as it goes, so that it does not
 * sit on memory that it will not use. But a free is quicker in a span that the thread owns. So
 * while it empties spans one after another, it owns the one that it is draining, and adopts it if
 * need be. */
#include "client/cache/release.h"

#include "client/cache/budget.h"
#include "client/cache/large_bins.h"
#include "client/diagnose/debug.h"
#include "heap/span/mcentral.h"

enum {
    OVERFLOWS_KEPT = 2,
    /* Taking a span and giving it back costs about what this many quicker frees save. */
    SLOTS_WORTH_ADOPTING = 128,
};

/* Cached large spans that serve this many requests from one growth of the heap to the next are
 * worth their memory. Without them, the thread would soon take as many from the mheap again. */
enum { HITS_THAT_KEEP_LARGE_SPANS = 64 };

/* Takes a span that the thread is about to give up out of the mcache. False if it is damaged. */
static bool forget_span(struct mcache *cache, unsigned span_class, uint32_t id,
                        struct span_view *view)
{
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    cache->small.bytes -= span_class_bytes(span_class);
    mcache_unindex(cache, &cache->spans[id]);
    if (!mspan_snapshot(cache->heap, id, view))
        return false;
    if (unlikely(cache->debug))
        debug_release_span(&cache->debugger, view);

    struct shm_inline_slot *kept = bin->bottom;
    for (const struct shm_inline_slot *slot = bin->bottom; slot != bin->top; slot++)
        if (slot->ref - view->start >= span_class_bytes(span_class))
            *kept++ = *slot;
    bin->top = kept;
    return true;
}

void mcache_release_span(struct mcache *cache, unsigned span_class, uint32_t id)
{
    struct span_view view;
    if (forget_span(cache, span_class, id, &view))
        mcentral_uncache_span(cache->heap, &view);
}

void mcache_release_kept(struct mcache *cache, unsigned span_class, uint32_t index)
{
    mcache_release_span(cache, span_class,
                        bin_remove_kept(&cache->small.classes[span_class], index));
}

static void release_current(struct mcache *cache, unsigned span_class)
{
    uint32_t id = cache->small.classes[span_class].current;
    cache->small.classes[span_class].current = 0;
    cache->fast.bins[span_class].alloc_cache = 0;
    mcache_release_span(cache, span_class, id);
}

enum small_victim { KEPT_SPAN, CURRENT_SPAN };

/* Evicts one small span, from each class in turn. */
static bool evict_small(struct mcache *cache, enum small_victim victim)
{
    for (unsigned turn = 0; turn < SPAN_CLASSES && cache->small.bytes > 0; turn++) {
        unsigned span_class = cache->small.evict_class =
            (cache->small.evict_class + 1) % SPAN_CLASSES;
        const struct bin_spans *spans = &cache->small.classes[span_class];
        if (!bin_is_used(cache, span_class) ||
            !(victim == KEPT_SPAN ? spans->count : spans->current))
            continue;
        if (victim == KEPT_SPAN)
            mcache_release_kept(cache, span_class, 0);
        else
            release_current(cache, span_class);
        return true;
    }
    return false;
}

/* Evicts something that the thread is not allocating from. */
static bool evict_unused(struct mcache *cache)
{
    bool small_first = cache->small.bytes > cache->large.bytes;
    return (small_first && evict_small(cache, KEPT_SPAN)) || large_bins_evict(&cache->large) ||
           (!small_first && evict_small(cache, KEPT_SPAN));
}

bool mcache_review_budget(struct mcache *cache, uint64_t bytes)
{
    budget_review(&cache->budget, cache->heap, cache->thread, mcache_bytes(cache) + bytes);
    uint64_t wanted = bytes <= cache->budget.bytes ? bytes : 0;
    while (mcache_bytes(cache) + wanted > cache->budget.bytes &&
           (evict_unused(cache) || evict_small(cache, CURRENT_SPAN))) {
    }
    if (mcache_bytes(cache) + wanted > cache->budget.bytes)
        region_chunks_flush(&cache->regions, cache->heap);
    budget_return(&cache->budget, cache->slot, mcache_bytes(cache));
    return mcache_bytes(cache) + bytes <= cache->budget.bytes;
}

/* Current spans go only at a review. Otherwise a thread that uses more classes than its budget has
 * room for would evict one at every allocation, which is slower than single-use spans. */
bool mcache_make_room_slowly(struct mcache *cache, uint64_t bytes)
{
    if (cache->budget.wait == 0)
        return mcache_review_budget(cache, bytes);
    cache->budget.wait--;
    while (mcache_bytes(cache) + bytes > cache->budget.bytes)
        if (bytes > cache->budget.bytes || !evict_unused(cache))
            return false;
    return true;
}

static bool is_empty(const struct mcache *cache, unsigned span_class, uint32_t id)
{
    const _Atomic uint8_t *slots = (void *)(cache->base + cache->spans[id].slots);
    return slots_are_all_free(slots, span_class_info(span_class)->nelems);
}

void mcache_release_empty(struct mcache *cache)
{
    while (cache->large.hits < HITS_THAT_KEEP_LARGE_SPANS && large_bins_evict(&cache->large)) {
    }
    cache->large.hits = 0;
    region_chunks_flush(&cache->regions, cache->heap);
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        const struct bin_spans *spans = &cache->small.classes[span_class];
        for (uint32_t index = bin_is_used(cache, span_class) ? spans->count : 0; index-- > 0;)
            if (is_empty(cache, span_class, spans->kept[index]))
                mcache_release_kept(cache, span_class, index);
    }
}

void mcache_release_small(struct mcache *cache)
{
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        const struct bin_spans *spans = &cache->small.classes[span_class];
        if (!bin_is_used(cache, span_class))
            continue;
        while (spans->count > 0)
            mcache_release_kept(cache, span_class, spans->count - 1);
        if (spans->current)
            release_current(cache, span_class);
    }
}

void mcache_leave_to_successor(struct mcache *cache)
{
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        struct bin_spans *spans = &cache->small.classes[span_class];
        struct span_view view;
        uint32_t id = bin_is_used(cache, span_class) ? spans->current : 0;
        if (!id)
            continue;
        spans->current = 0;
        spans->last_returned = id;
        cache->fast.bins[span_class].alloc_cache = 0;
        if (forget_span(cache, span_class, id, &view))
            mcentral_return_span(cache->heap, id);
    }
}

static uint32_t find_kept(const struct bin_spans *spans, uint32_t id)
{
    uint32_t index = spans->count;
    while (index > 0 && spans->kept[index - 1] != id)
        index--;
    return index > 0 ? index - 1 : spans->count;
}

/* Gives up the span that the thread was draining, and says whether it has become empty. It is not
 * freed, since a thread that frees in bulk often allocates in bulk next. */
static bool end_draining(struct mcache *cache, unsigned span_class)
{
    struct bin_spans *spans = &cache->small.classes[span_class];
    uint32_t id = spans->draining;
    uint32_t index = find_kept(spans, id);
    struct span_view view;
    bool emptied = span_class_info(span_class)->nelems >= SLOTS_WORTH_ADOPTING &&
                   mspan_snapshot(cache->heap, id, &view) && view.kind == SPAN_SMALL &&
                   slots_are_all_free(view.slots, view.nelems);
    if (index < spans->count &&
        forget_span(cache, span_class, bin_remove_kept(spans, index), &view))
        mcentral_return_span(cache->heap, id);
    return emptied;
}

static bool adopt(struct mcache *cache, unsigned span_class, uint32_t id)
{
    struct bin_spans *spans = &cache->small.classes[span_class];
    uint64_t bytes = span_class_bytes(span_class);
    if (cache->debug || spans->count == KEPT_SPANS ||
        mcache_bytes(cache) + bytes > cache->budget.bytes ||
        load_relaxed(&cache->heap->header->queue.occupied) ||
        !mcentral_own_span(cache->heap, span_class, id, cache->thread))
        return false;
    store_relaxed(&cache->spans[id].announced, 1);
    cache->small.bytes += bytes;
    spans->kept[spans->count++] = id;
    return true;
}

void mcache_announce(struct mcache *cache, struct mspan *span)
{
    uint32_t id = (uint32_t)(span - cache->spans);
    unsigned span_class = racy_load(&span->span_class) % SPAN_CLASSES;
    struct bin_spans *spans = &cache->small.classes[span_class];
    uint32_t owner = load_relaxed(&span->owner);
    spans->freed = true;
    if (owner != cache->thread && (owner != 0 || !bin_is_used(cache, span_class))) {
        mcentral_announce(cache->heap, id);
        return;
    }
    if (owner != 0) {
        store_relaxed(&span->announced, 1);
        if (spans->overflows < OVERFLOWS_KEPT) {
            spans->overflows++;
            return;
        }
    }
    bool in_order = spans->draining != id && end_draining(cache, span_class);
    spans->draining = id;
    if (owner == 0 && !(in_order && adopt(cache, span_class, id)))
        mcentral_announce(cache->heap, id);
    else if (!in_order && find_kept(spans, id) < spans->count)
        mcache_release_kept(cache, span_class, find_kept(spans, id));
}

/* Giving an mcache's spans back, and the budget that says when.
 *
 * A thread that frees far more than it allocates gives spans back as it goes, so that it does not
 * sit on memory that it will not use. */
#include "client/cache/release.h"

#include "client/cache/debug.h"
#include "client/cache/large_bins.h"
#include "heap/mcentral.h"
#include "heap/mheap.h"

/* The bounds of a thread's budget. The upper one limits what an idle thread keeps from the others,
 * and the lower one is what a thread needs to work efficiently. */
#define MAX_BUDGET ((uint64_t)16 << 20)
#define MIN_BUDGET ((uint64_t)256 << 10)

enum {
    LIMIT_PER_BUDGET = 8, /* all the caches together aim at an eighth of the limit */
    OVERFLOWS_KEPT = 2,
};

void mcache_set_budget(struct mcache *cache)
{
    const struct heap *heap = cache->heap;
    uint32_t threads = 0;
    for (uint32_t slot = 1, count = heap_thread_count(heap); slot < count; slot++)
        threads += load_relaxed(&heap->threads[slot].client) != 0;
    uint64_t share =
        load_relaxed(&heap->header->mheap.limit) / LIMIT_PER_BUDGET / max_u32(threads, 2);
    cache->budget = min_u64(max_u64(share, MIN_BUDGET), MAX_BUDGET);
}

void mcache_disown(struct mcache *cache, unsigned span_class, uint32_t id)
{
    cache->small_bytes -= span_class_bytes(span_class);
    owned_forget_span(cache->owned, &cache->spans[id]);
}

void mcache_release_span(struct mcache *cache, unsigned span_class, uint32_t id)
{
    struct bin *bin = &cache->bins[span_class];
    struct span_view view;
    mcache_disown(cache, span_class, id);
    if (!mspan_snapshot(cache->heap, id, &view))
        return;
    if (unlikely(cache->debug))
        debug_release_span(cache, &view);

    struct free_slot *kept = bin->bottom;
    for (const struct free_slot *slot = bin->bottom; slot != bin->top; slot++)
        if (slot->ref - view.start >= span_class_bytes(span_class))
            *kept++ = *slot;
    bin->top = kept;
    mcentral_uncache_span(cache->heap, &view, cache->thread);
}

void mcache_release_kept(struct mcache *cache, unsigned span_class, uint32_t index)
{
    mcache_release_span(cache, span_class, bin_remove_kept(&cache->bin_spans[span_class], index));
}

static void release_current(struct mcache *cache, unsigned span_class)
{
    uint32_t id = cache->bin_spans[span_class].current;
    cache->bin_spans[span_class].current = 0;
    cache->bins[span_class].alloc_cache = 0;
    mcache_release_span(cache, span_class, id);
}

/* Evicts one small span, from each class in turn. It evicts a class's current span only if no class
 * has a kept one. */
static bool evict_small(struct mcache *cache)
{
    for (unsigned turn = 0; turn < 2 * SPAN_CLASSES; turn++) {
        unsigned span_class = cache->evict_class = (cache->evict_class + 1) % SPAN_CLASSES;
        const struct bin_spans *spans = &cache->bin_spans[span_class];
        if (!bin_is_used(cache, span_class))
            continue;
        if (spans->count > 0) {
            mcache_release_kept(cache, span_class, 0);
            return true;
        }
        if (spans->current && turn >= SPAN_CLASSES) {
            release_current(cache, span_class);
            return true;
        }
    }
    return false;
}

void mcache_make_room(struct mcache *cache, uint64_t bytes)
{
    bytes += cache->region_chunk_count * (REGION_CHUNK_PAGES * PAGE_BYTES);
    while (cache->small_bytes + cache->large_bytes + bytes > cache->budget) {
        bool small_first = cache->small_bytes > cache->large_bytes;
        if (!(small_first && evict_small(cache)) && !large_bins_evict(cache) && !evict_small(cache))
            return;
    }
}

static bool is_empty(const struct mcache *cache, unsigned span_class, uint32_t id)
{
    const _Atomic uint8_t *slots = (void *)(cache->base + cache->spans[id].slots);
    return slots_are_all_free(slots, span_class_info(span_class)->nelems);
}

static void flush_region_chunks(struct mcache *cache)
{
    while (cache->region_chunk_count > 0)
        mheap_free_own_span(cache->heap, cache->region_chunks[--cache->region_chunk_count]);
}

void mcache_release_empty(struct mcache *cache)
{
    while (large_bins_evict(cache)) {
    }
    flush_region_chunks(cache);
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        const struct bin_spans *spans = &cache->bin_spans[span_class];
        for (uint32_t index = bin_is_used(cache, span_class) ? spans->count : 0; index-- > 0;)
            if (is_empty(cache, span_class, spans->kept[index]))
                mcache_release_kept(cache, span_class, index);
    }
}

void mcache_flush(struct mcache *cache)
{
    if (unlikely(cache->debug))
        debug_flush(cache);
    while (large_bins_evict(cache)) {
    }
    flush_region_chunks(cache);
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        const struct bin_spans *spans = &cache->bin_spans[span_class];
        if (!bin_is_used(cache, span_class))
            continue;
        while (spans->count > 0)
            mcache_release_kept(cache, span_class, spans->count - 1);
        if (spans->current)
            release_current(cache, span_class);
    }
}

void mcache_announce(struct mcache *cache, struct mspan *span)
{
    uint32_t id = (uint32_t)(span - cache->spans);
    unsigned span_class = racy_load(&span->span_class) % SPAN_CLASSES;
    struct bin_spans *spans = &cache->bin_spans[span_class];
    spans->freed = true;
    if (load_relaxed(&span->owner) != cache->thread) {
        mcentral_announce(cache->heap, id);
        return;
    }
    store_relaxed(&span->announced, 1);
    if (spans->overflows < OVERFLOWS_KEPT) {
        spans->overflows++;
        return;
    }
    for (uint32_t index = spans->count; index-- > 0;)
        if (spans->kept[index] == id)
            mcache_release_kept(cache, span_class, index);
}

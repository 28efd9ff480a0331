/* The mcache's slow paths: which spans a thread takes, keeps and gives back.
 *
 * Owning a span pays only if the thread also frees into it. So a scanned span is kept while the
 * thread is freeing in that class, and goes back to the mcentral otherwise: a pure producer owns
 * one span per class, and a thread that frees far more than it allocates sheds spans as it goes. */
#include "client/mcache.h"

#include <string.h>

#include "client/debug.h"
#include "client/grow.h"
#include "client/handle.h"
#include "client/large.h"
#include "client/profile.h"
#include "client/region.h"
#include "client/thread.h"
#include "heap/mcentral.h"

/* The most that an idle thread keeps from the others, and the least that it needs to work. */
#define MAX_BUDGET ((uint64_t)16 << 20)
#define MIN_BUDGET ((uint64_t)256 << 10)

enum {
    LIMIT_PER_BUDGET = 8, /* all the caches together aim at an eighth of the limit */
    REFILLS_PER_BUDGET = 64,
    /* When span after span has under a sixteenth free, one new span gives frees time to gather. */
    POOR_YIELD_DIVISOR = 16,
    POOR_SCANS = 16,
    OVERFLOWS_KEPT = 2,
};

static void set_budget(struct mcache *cache)
{
    const struct heap *heap = cache->heap;
    uint32_t threads = 0;
    for (uint32_t slot = 1, count = heap_thread_count(heap); slot < count; slot++)
        threads += load_relaxed(&heap->threads[slot].client) != 0;
    uint64_t share =
        load_relaxed(&heap->header->mheap.limit) / LIMIT_PER_BUDGET / max_u32(threads, 2);
    cache->budget = min_u64(max_u64(share, MIN_BUDGET), MAX_BUDGET);
}

void mcache_open(struct mcache *cache, shm_heap *handle, struct thread_state *state)
{
    struct heap *heap = (struct heap *)handle;
    cache->heap = heap;
    cache->state = state;
    cache->thread = state->slot;
    cache->section = &heap->threads[state->slot].section;
    cache->base = heap->base;
    cache->spans = heap->spans;
    cache->page_map = heap->page_map;
    cache->pages = pagealloc_opened(&heap->objects);
    for (size_t i = 0; i <= FINE_LIMIT / FINE_STEP; i++)
        cache->fine_bins[i] = bin_offset(span_class_of(size_class_fine[i], NOSCAN));
    set_budget(cache);
    profile_open(cache);
    cache->debug = handle->debug;
    /* Not NULL, which a caller may pass for a heap. */
    cache->fast_handle = cache->debug ? (shm_heap *)cache : handle;
}

void mcache_close(struct mcache *cache)
{
    mcache_flush(cache); /* which also empties the bins and the index of owned pages */
    cache->fast_handle = NULL;
    cache->pages = 0;
    cache->heap = NULL;
}

static uint64_t span_bytes(unsigned span_class)
{
    return span_class_info(span_class)->npages * PAGE_BYTES;
}

/* ---- Giving spans back ---- */

/* Comes before a span's return to the mcentral. */
static void disown(struct mcache *cache, unsigned span_class, uint32_t id)
{
    cache->small_bytes -= span_bytes(span_class);
    owned_forget_span(cache->owned, &cache->spans[id]);
}

static void give_back(struct mcache *cache, unsigned span_class, uint32_t id)
{
    struct bin *bin = &cache->bins[span_class];
    struct span_view view;
    disown(cache, span_class, id);
    if (!mspan_snapshot(cache->heap, id, &view))
        return;
    if (unlikely(cache->debug))
        debug_release_span(cache, &view);

    struct free_slot *kept = bin->bottom;
    for (const struct free_slot *slot = bin->bottom; slot != bin->top; slot++)
        if (slot->ref - view.start >= span_bytes(span_class))
            *kept++ = *slot;
    bin->top = kept;
    mcentral_uncache_span(cache->heap, &view, cache->thread);
}

static uint32_t remove_kept(struct bin_spans *spans, uint32_t index)
{
    uint32_t id = spans->kept[index];
    spans->count--;
    memmove(&spans->kept[index], &spans->kept[index + 1], (spans->count - index) * sizeof id);
    return id;
}

static void give_back_kept(struct mcache *cache, unsigned span_class, uint32_t index)
{
    give_back(cache, span_class, remove_kept(&cache->bin_spans[span_class], index));
}

static void give_back_current(struct mcache *cache, unsigned span_class)
{
    uint32_t id = cache->bin_spans[span_class].current;
    cache->bin_spans[span_class].current = 0;
    cache->bins[span_class].alloc_cache = 0;
    give_back(cache, span_class, id);
}

/* A bin that was never used has size 0, and its bin_spans are best left untouched. */
static bool is_used(const struct mcache *cache, unsigned span_class)
{
    return cache->bins[span_class].size != 0;
}

/* The classes take turns. Kept spans go first, and current ones only if there is no other. */
static bool evict_small(struct mcache *cache)
{
    for (unsigned turn = 0; turn < 2 * SPAN_CLASSES; turn++) {
        unsigned span_class = cache->evict_class = (cache->evict_class + 1) % SPAN_CLASSES;
        const struct bin_spans *spans = &cache->bin_spans[span_class];
        if (!is_used(cache, span_class))
            continue;
        if (spans->count > 0) {
            give_back_kept(cache, span_class, 0);
            return true;
        }
        if (spans->current && turn >= SPAN_CLASSES) {
            give_back_current(cache, span_class);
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
        if (!(small_first && evict_small(cache)) && !large_evict(cache) && !evict_small(cache))
            return;
    }
}

static bool is_empty(const struct mcache *cache, unsigned span_class, uint32_t id)
{
    const _Atomic uint8_t *slots = (void *)(cache->base + cache->spans[id].slots);
    return slots_are_all_free(slots, span_class_info(span_class)->nelems);
}

void mcache_shed(struct mcache *cache)
{
    while (large_evict(cache)) {
    }
    region_flush_chunks(cache);
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        const struct bin_spans *spans = &cache->bin_spans[span_class];
        for (uint32_t index = is_used(cache, span_class) ? spans->count : 0; index-- > 0;)
            if (is_empty(cache, span_class, spans->kept[index]))
                give_back_kept(cache, span_class, index);
    }
}

void mcache_flush(struct mcache *cache)
{
    if (unlikely(cache->debug))
        debug_flush(cache);
    while (large_evict(cache)) {
    }
    region_flush_chunks(cache);
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        const struct bin_spans *spans = &cache->bin_spans[span_class];
        if (!is_used(cache, span_class))
            continue;
        while (spans->count > 0)
            give_back_kept(cache, span_class, spans->count - 1);
        if (spans->current)
            give_back_current(cache, span_class);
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
            give_back_kept(cache, span_class, index);
}

/* ---- Refilling ---- */

/* Moves alloc_cache to the current span's next word that has a free slot. */
static bool scan_on(struct mcache *cache, unsigned span_class)
{
    struct bin *bin = &cache->bins[span_class];
    struct bin_spans *spans = &cache->bin_spans[span_class];
    uint32_t nelems = span_class_info(span_class)->nelems;
    const struct mspan *span = &cache->spans[spans->current];
    while (spans->current && spans->freeindex < nelems) {
        _Atomic uint8_t *slots = (void *)(cache->base + span->slots);
        uint32_t first = spans->freeindex;
        uint64_t free = slots_free_word(slots, first, nelems);
        spans->freeindex += SLOTS_PER_WORD;
        if (free) {
            bin->alloc_cache = free;
            bin->first = (struct free_slot){span->start + first * bin->size, slots + first};
            spans->yield += count_bits(free);
            return true;
        }
    }
    return false;
}

static void begin_scan(struct mcache *cache, unsigned span_class, uint32_t id, bool needzero)
{
    struct bin_spans *spans = &cache->bin_spans[span_class];
    spans->current = id;
    spans->freeindex = 0;
    spans->yield = 0;
    spans->needzero = needzero;
    /* Before the scan, so that a free which it misses is announced again. */
    if (load_relaxed(&cache->spans[id].announced))
        atomic_exchange(&cache->spans[id].announced, 0);
    if (unlikely(cache->debug))
        debug_watch_span(cache, &cache->spans[id]);
}

/* Keeps the span that has been scanned, or returns it for the mcentral. */
static uint32_t end_scan(struct mcache *cache, unsigned span_class)
{
    struct bin *bin = &cache->bins[span_class];
    struct bin_spans *spans = &cache->bin_spans[span_class];
    uint32_t id = spans->current;
    bool freeing = spans->freed || (bin->bottom && bin->bottom->ref);
    if (bin->bottom)
        bin->bottom->ref = 0; /* the next push will show */
    spans->freed = false;
    spans->overflows = 0;
    spans->current = 0;
    if (!id)
        return 0;

    bool poor = spans->yield * POOR_YIELD_DIVISOR < span_class_info(span_class)->nelems;
    spans->poor_scans = poor ? (uint8_t)(spans->poor_scans + 1) : 0;
    /* In debug mode a span leaves only through give_back, which lifts its marks. */
    if (!freeing && !cache->debug && !load_relaxed(&cache->spans[id].announced))
        return id;
    if (spans->count == KEPT_SPANS)
        give_back_kept(cache, span_class, 0);
    spans->kept[spans->count++] = id;
    return 0;
}

static bool rescan_kept(struct mcache *cache, unsigned span_class)
{
    struct bin_spans *spans = &cache->bin_spans[span_class];
    for (uint32_t index = 0; index < spans->count; index++) {
        if (load_relaxed(&cache->spans[spans->kept[index]].announced)) {
            begin_scan(cache, span_class, remove_kept(spans, index), true);
            return true;
        }
    }
    return false;
}

static bool take_from_mcentral(struct mcache *cache, unsigned span_class, uint32_t spent)
{
    if (spent)
        disown(cache, span_class, spent);
    mcache_make_room(cache, span_bytes(span_class));
    uint32_t id = mcentral_cache_span(cache->heap, span_class, cache->thread, spent);
    if (id) {
        cache->small_bytes += span_bytes(span_class);
        begin_scan(cache, span_class, id, true);
    }
    return id != 0;
}

static bool take_from_mheap(struct mcache *cache, unsigned span_class)
{
    struct span_request request = {
        .state = SPAN_IN_USE,
        .span_class = span_class,
        .npages = span_class_info(span_class)->npages,
        .align = 1,
        .owner = cache->thread,
        .backing = BACK_AHEAD,
    };
    struct span_grant grant;
    mcache_make_room(cache, span_bytes(span_class));
    if (!grow_try(cache, &request, &grant))
        return false;
    cache->small_bytes += span_bytes(span_class);
    begin_scan(cache, span_class, grant.id, grant.needzero > 0);
    return true;
}

static bool next_span(struct mcache *cache, unsigned span_class)
{
    struct bin_spans *spans = &cache->bin_spans[span_class];
    uint32_t spent = end_scan(cache, span_class);
    if (++cache->refills % REFILLS_PER_BUDGET == 0)
        set_budget(cache);

    bool wants_fresh = spans->poor_scans >= POOR_SCANS;
    if (wants_fresh)
        spans->poor_scans = 0;
    if ((wants_fresh && take_from_mheap(cache, span_class)) || rescan_kept(cache, span_class)) {
        if (spent)
            give_back(cache, span_class, spent);
        return true;
    }
    if (take_from_mcentral(cache, span_class, spent) || take_from_mheap(cache, span_class))
        return true;
    grow_reclaim(cache);
    return take_from_mcentral(cache, span_class, 0) || take_from_mheap(cache, span_class);
}

static void open_bin(struct mcache *cache, unsigned span_class)
{
    struct bin *bin = &cache->bins[span_class];
    bin->size = span_class_info(span_class)->size;
    if (span_class_is_scan(span_class))
        return; /* no one frees those by hand */
    bin->top = bin->bottom = cache->stacks[cache->stacks_used++];
    bin->end = bin->bottom + STACK_SLOTS;
}

bool mcache_refill(struct mcache *cache, unsigned span_class)
{
    if (unlikely(!is_used(cache, span_class)))
        open_bin(cache, span_class);
    /* Only a span from `kept` can turn out to have no free slot, and then it is not announced. */
    while (!scan_on(cache, span_class))
        if (!next_span(cache, span_class))
            return false;
    return true;
}

struct free_slot mcache_take_zeroed(struct mcache *cache, unsigned span_class, size_t size)
{
    struct bin *bin = &cache->bins[span_class];
    if (bin_is_empty(bin) && !mcache_refill(cache, span_class))
        return (struct free_slot){0};
    /* Up to a few cache lines, zeroing is cheaper than finding out that there is no need. */
    bool needzero =
        size <= FINE_LIMIT || bin->top != bin->bottom || cache->bin_spans[span_class].needzero;
    struct free_slot taken = bin_take(bin);
    if (unlikely(cache->debug))
        debug_open_slot(cache, taken.ref, bin->size);
    if (needzero)
        memset(cache->base + taken.ref, 0, bin->size);
    return taken;
}

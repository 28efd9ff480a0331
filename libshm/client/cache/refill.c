/* Refilling a bin: which spans a thread takes, and which it keeps.
 *
 * Owning a span pays only if the thread also frees into it. So a scanned span is kept while the
 * thread is freeing in that class, and goes back to the mcentral otherwise. A thread that only
 * allocates therefore owns one span per class.
 *
 * A crowded span, which came with few free slots, is not kept either. The stack would use its slots
 * again and again, and so leave a small working set scattered over many pages of a big heap. As it
 * is, long-lived objects fill such holes, and short-lived ones gather in the roomy spans.
 *
 * A thread with no budget for a span takes a single-use one instead: it owns the span only from the
 * refill to the end of that one allocation. */
#include "client/cache/refill.h"

#include <stdalign.h>

#include <string.h>

#include "client/cache/grow.h"
#include "client/cache/release.h"
#include "client/diagnose/debug.h"
#include "heap/span/mcentral.h"

/* No one can take small spans from an idle thread, so they get only this much of a large budget. */
#define MOST_KEPT_BYTES ((uint64_t)16 << 20)

enum {
    REFILLS_PER_BUDGET = 64,
    /* A scan is poor if under a sixteenth of the span's slots are free. After POOR_SCANS of them in
     * a row the thread takes a new span, so that frees can accumulate in the old ones. */
    POOR_YIELD_DIVISOR = 16,
    POOR_SCANS = 16,
    /* A span is crowded if it comes with under a quarter of its slots free. If the thread keeps
     * freeing its latest objects while it is given only such spans, it takes a new one for them. It
     * stops at MOST_KEPT_FOR_HOT spans, which limits the cost of mistaking chance for that. */
    CROWDED_YIELD_DIVISOR = 4,
    HOT_CROWDED_SCANS = 3,
    MOST_KEPT_FOR_HOT = KEPT_SPANS / 2,
};

/* Moves alloc_cache to the current span's next word that has a free slot. */
static bool scan_on(struct mcache *cache, unsigned span_class)
{
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    struct bin_spans *spans = &cache->small.classes[span_class];
    uint32_t nelems = span_class_info(span_class)->nelems;
    const struct mspan *span = &cache->spans[spans->current];
    while (spans->current && spans->freeindex < nelems) {
        _Atomic uint8_t *slots = (void *)(cache->base + span->slots);
        uint32_t first = spans->freeindex;
        uint64_t free = slots_free_word(slots, first, nelems);
        fence_before_reuse();
        spans->freeindex += SLOTS_PER_WORD;
        if (free) {
            bin->alloc_cache = free;
            bin->first = (struct shm_inline_slot){span->start + first * bin->size, slots + first};
            spans->yield += count_bits(free);
            return true;
        }
    }
    return false;
}

static void begin_scan(struct mcache *cache, unsigned span_class, uint32_t id, bool needzero)
{
    struct bin_spans *spans = &cache->small.classes[span_class];
    spans->current = id;
    spans->freeindex = 0;
    spans->yield = 0;
    spans->needzero = needzero;
    spans->is_first_scan = false;
    /* The flag is cleared before the scan, so that a free which the scan misses sets it again. */
    if (load_relaxed(&cache->spans[id].announced))
        atomic_exchange(&cache->spans[id].announced, 0);
    if (unlikely(cache->debug))
        debug_watch_span(&cache->debugger, &cache->spans[id]);
}

/* Ends the scan of the current span, and keeps it or gives it back. */
static void end_scan(struct mcache *cache, unsigned span_class)
{
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    struct bin_spans *spans = &cache->small.classes[span_class];
    uint32_t id = spans->current;
    bool used_stack = bin->bottom && bin->bottom->ref;
    bool freeing = spans->freed || used_stack;
    if (used_stack)
        /* The next free onto the stack overwrites this, which tells the next call that there was
         * one. */
        bin->bottom->ref = 0;
    spans->freed = false;
    spans->overflows = 0;
    spans->draining = 0;
    spans->current = 0;
    if (!id)
        return;

    uint32_t nelems = span_class_info(span_class)->nelems;
    bool poor = spans->yield * POOR_YIELD_DIVISOR < nelems;
    bool crowded = spans->is_first_scan && spans->yield * CROWDED_YIELD_DIVISOR < nelems;
    spans->poor_scans = poor ? (uint8_t)(spans->poor_scans + 1) : 0;
    if (spans->is_first_scan)
        spans->hot_crowded_scans =
            crowded && used_stack ? (uint8_t)(spans->hot_crowded_scans + 1) : 0;
    if (!cache->debug && (crowded || (!freeing && !load_relaxed(&cache->spans[id].announced)))) {
        mcache_release_span(cache, span_class, id);
        return;
    }
    if (spans->count == KEPT_SPANS || (spans->count > 0 && cache->small.bytes > MOST_KEPT_BYTES))
        mcache_release_kept(cache, span_class, 0);
    spans->kept[spans->count++] = id;
}

/* The scan that is about to begin may miss later frees, so those must be announced again. */
static void cancel_rescan(struct mcache *cache, const struct mspan *span)
{
    for (uint32_t i = 0; i < span->npages; i++)
        shm_inline_page_of(&cache->fast, span->start + i * PAGE_BYTES)->will_rescan = 0;
}

static bool rescan_kept(struct mcache *cache, unsigned span_class)
{
    struct bin_spans *spans = &cache->small.classes[span_class];
    for (uint32_t index = 0; index < spans->count; index++) {
        if (load_relaxed(&cache->spans[spans->kept[index]].announced)) {
            cancel_rescan(cache, &cache->spans[spans->kept[index]]);
            begin_scan(cache, span_class, bin_remove_kept(spans, index), true);
            return true;
        }
    }
    return false;
}

/* Comes to own a span with a free slot. Its number is 0 at the limit. */
static struct span_grant take_span(struct mcache *cache, unsigned span_class, bool wants_fresh)
{
    struct span_request request = {
        .state = SPAN_IN_USE,
        .span_class = span_class,
        .npages = span_class_info(span_class)->npages,
        .align = 1,
        .owner = cache->thread,
        .prefault = PREFAULT,
    };
    struct span_grant grant = {.needzero = request.npages};
    if (!wants_fresh && !grow_must_wait(cache, request.npages))
        grant.id = mcentral_cache_span(cache->heap, span_class, cache->thread);
    if (!grant.id && !grow(cache, &request, &grant))
        grant.id = 0;
    return grant;
}

/* Comes to own the span that this mcache returned last, if no one has taken or freed it. That takes
 * no search, and its memory is probably still in the processor's cache. It may be full. */
static uint32_t take_back(struct mcache *cache, unsigned span_class)
{
    uint32_t id = cache->small.classes[span_class].last_returned;
    return id && !grow_must_wait(cache, span_class_info(span_class)->npages) &&
                   mcentral_own_span(cache->heap, span_class, id, cache->thread)
               ? id
               : 0;
}

/* A span that was used before may be in memory and yet not be mapped by this process, as is usual
 * in a fork child. A write then maps one page, whereas a read maps its neighbours too. So the slot
 * that is about to be handed out is read first. */
static void map_by_reading(const struct mcache *cache, const struct shm_inline_bin *bin)
{
    uint64_t index = (unsigned)__builtin_ctzll(bin->alloc_cache);
    if (!cache->debug)
        (void)*(const volatile char *)(cache->base + bin->first.ref + index * bin->size);
}

/* The budget must have room for the span. */
static bool cache_span(struct mcache *cache, unsigned span_class, bool wants_fresh)
{
    struct span_grant grant = {.id = take_back(cache, span_class), .needzero = 1};
    if (!grant.id)
        grant = take_span(cache, span_class, wants_fresh);
    if (!grant.id)
        return false;
    cache->small.bytes += span_class_bytes(span_class);
    cache->small.classes[span_class].last_returned = 0;
    begin_scan(cache, span_class, grant.id, grant.needzero > 0);
    cache->small.classes[span_class].is_first_scan = true;
    if (scan_on(cache, span_class) && grant.needzero > 0)
        map_by_reading(cache, &cache->fast.bins[span_class]);
    return true;
}

/* Gives the bin one free slot of a single-use span. False if it has none. */
static bool offer_one_slot(struct mcache *cache, unsigned span_class, uint32_t id)
{
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    const struct mspan *span = &cache->spans[id];
    _Atomic uint8_t *slots = (void *)(cache->base + span->slots);
    uint32_t nelems = span_class_info(span_class)->nelems;
    uint32_t *first = &cache->small.classes[span_class].freeindex;
    for (uint32_t passed = 0; passed < nelems; passed += SLOTS_PER_WORD) {
        *first = *first < nelems ? *first : 0;
        uint64_t free = slots_free_word(slots, *first, nelems);
        fence_before_reuse();
        if (free) {
            bin->alloc_cache = free & -free;
            bin->first = (struct shm_inline_slot){span->start + *first * bin->size, slots + *first};
            cache->small.classes[span_class].needzero = true;
            cache->small.single_use = cache->small.classes[span_class].last_returned = id;
            return true;
        }
        *first += SLOTS_PER_WORD;
    }
    return false;
}

static bool take_for_single_use(struct mcache *cache, unsigned span_class)
{
    uint32_t id = take_back(cache, span_class);
    struct span_view view;
    if (id) {
        if (offer_one_slot(cache, span_class, id))
            return true;
        if (mspan_snapshot(cache->heap, id, &view))
            mcentral_uncache_span(cache->heap, &view);
    }
    id = take_span(cache, span_class, false).id;
    return id && offer_one_slot(cache, span_class, id);
}

void mcache_return_single_use(struct mcache *cache)
{
    struct span_view view;
    if (unlikely(cache->debug) && mspan_snapshot(cache->heap, cache->small.single_use, &view))
        debug_release_span(&cache->debugger, &view);
    mcentral_return_span(cache->heap, cache->small.single_use);
    cache->small.single_use = 0;
}

enum next_span { SCAN_BEGUN, NO_BUDGET, NO_MEMORY };

static enum next_span next_span(struct mcache *cache, unsigned span_class)
{
    struct bin_spans *spans = &cache->small.classes[span_class];
    uint64_t bytes = span_class_bytes(span_class);
    if (spans->last_returned && cache->budget.wait > 0) {
        cache->budget.wait--;
        return NO_BUDGET;
    }
    end_scan(cache, span_class);
    if (++cache->small.refills % REFILLS_PER_BUDGET == 0 && cache->budget.wait == 0)
        mcache_review_budget(cache, bytes);

    bool wants_fresh =
        spans->poor_scans >= POOR_SCANS ||
        (spans->hot_crowded_scans >= HOT_CROWDED_SCANS && spans->count < MOST_KEPT_FOR_HOT);
    if (wants_fresh)
        spans->poor_scans = spans->hot_crowded_scans = 0;
    if ((wants_fresh && mcache_make_room(cache, bytes) && cache_span(cache, span_class, true)) ||
        rescan_kept(cache, span_class))
        return SCAN_BEGUN;
    if (!mcache_make_room(cache, bytes))
        return NO_BUDGET;
    return cache_span(cache, span_class, false) ? SCAN_BEGUN : NO_MEMORY;
}

static void open_bin(struct mcache *cache, unsigned span_class)
{
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    bin->size = span_class_info(span_class)->size;
    if (span_class_is_scan(span_class))
        return; /* Such classes hold only collected objects, so they need no stack of frees. */
    bin->top = bin->bottom = cache->small.stacks[cache->small.stacks_used++];
    bin->end = bin->bottom + STACK_SLOTS;
}

bool mcache_refill(struct mcache *cache, unsigned span_class)
{
    if (unlikely(!bin_is_used(cache, span_class)))
        open_bin(cache, span_class);
    /* This loop ends. Only a span that was kept or is taken back can turn out to have no free slot.
     * Scanning it clears its announcement and last_returned, so it is not picked again. */
    while (!cache->fast.bins[span_class].alloc_cache && !scan_on(cache, span_class)) {
        enum next_span next = next_span(cache, span_class);
        if (next != SCAN_BEGUN)
            return next == NO_BUDGET && take_for_single_use(cache, span_class);
    }
    return true;
}

/* An object with no references may lie in a scan span, but not the reverse. */
unsigned mcache_refill_other(struct mcache *cache, unsigned span_class, size_t align)
{
    if (!cache->at_limit.takes_any_slot)
        return 0;
    /* The object must be no less aligned than it would be in its own class, up to malloc's 16. */
    uint32_t size = span_class_info(span_class)->size;
    align = max_u64(align, min_u32(size & -size, alignof(max_align_t)));
    for (unsigned other = span_class & ~1U; other < SPAN_CLASSES; other++) {
        bool can_take = other != span_class && span_class_info(other)->size % align == 0 &&
                        (span_class_is_scan(other) || !span_class_is_scan(span_class));
        if (can_take && mcentral_may_have_room(cache->heap, other) &&
            (!shm_inline_is_empty(&cache->fast.bins[other]) || mcache_refill(cache, other)))
            return other;
    }
    return 0;
}

struct shm_inline_slot mcache_take_zeroed(struct mcache *cache, unsigned span_class)
{
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    if (shm_inline_is_empty(bin) && !mcache_refill(cache, span_class))
        return (struct shm_inline_slot){0};
    /* Up to a few cache lines, zeroing is cheaper than finding out that there is no need. */
    bool needzero = bin->size <= FINE_LIMIT || bin->top != bin->bottom ||
                    cache->small.classes[span_class].needzero;
    struct shm_inline_slot taken = shm_inline_take(bin);
    if (unlikely(cache->debug))
        debug_open_slot(&cache->debugger, taken.ref, bin->size, bin->size);
    if (needzero)
        memset(cache->base + taken.ref, 0, bin->size);
    return taken;
}

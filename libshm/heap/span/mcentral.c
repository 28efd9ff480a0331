/* The mcentrals. */
#include "heap/span/mcentral.h"

#include "heap/base/gc.h"
#include "heap/base/lock.h"
#include "heap/span/mheap.h"
#include "heap/span/region_span.h"
#include "heap/span/spanset.h"

/* After this many members that turn out to be of no use, a new span is cheaper than searching on.
 */
enum { SEARCH_QUOTA = 100 };

bool mcentral_sweep_is_due(const struct span_view *view, uint64_t gc_state)
{
    return gc_phase(gc_state) == GC_SWEEP && load_acquire(&view->span->has_collected) &&
           load_acquire(&view->span->sweepgen) != gc_sweepgen(gc_state);
}

/* One bit for each white object among up to 64 slots. A grey object is left for the next cycle. */
static uint64_t find_garbage(struct heap *heap, const struct span_view *view, uint32_t first,
                             uint64_t state)
{
    if (view->kind == SPAN_SMALL) {
        if (slots_coloured_word(view->slots, first, SLOT_GREY))
            spanset_push(heap, SET_GREY, view->id);
        return slots_coloured_word(view->slots, first, gc_black(state) ^ SLOT_COLOUR) &
               slots_word_mask(first, view->nelems);
    }
    uint8_t slot = load_acquire(view->slots);
    if ((slot & SLOT_COLOUR) == SLOT_GREY)
        spanset_push(heap, SET_GREY, view->id);
    return gc_is_white(slot, state) && mspan_unchanged(view);
}

/* Frees the collected objects that are white. The span's owner may be allocating meanwhile, which
 * is safe because it writes only to free slots.
 *
 * The sweeper may be stopped for many cycles, while white and black change places. So it first
 * finds the garbage, and frees it only if the cycle has not changed since. Garbage stays garbage,
 * and the lock keeps others from freeing it, so those stores are right however late they come. */
static void sweep(struct heap *heap, const struct span_view *view)
{
    uint64_t state = gc_state(heap);
    /* The owner of a large manual span frees it without the lock, so it may be the record's next
     * span that is due. */
    if (!mcentral_sweep_is_due(view, state) || !mspan_unchanged(view))
        return;
    for (uint32_t first = 0; first < view->nelems; first += SLOTS_PER_WORD) {
        uint64_t garbage = find_garbage(heap, view, first, state);
        if (gc_cycle(gc_state(heap)) != gc_cycle(state))
            return;
        if (!garbage)
            continue;
        /* Each store pairs with the acquire in slots_free_word. */
        for (; garbage; garbage &= garbage - 1)
            store_release(&view->slots[first + (unsigned)__builtin_ctzll(garbage)], SLOT_FREE);
        if (view->kind == SPAN_SMALL)
            store_release(&view->span->announced, 1);
    }
    /* Commit point. If the process is killed before it, the next sweeper starts again. */
    store_release(&view->span->sweepgen, gc_sweepgen(state));
}

static void leave_sets(struct heap *heap, const struct span_view *view)
{
    for (unsigned set = 0; set < SETS_PER_CLASS; set++)
        spanset_remove(heap, view->span_class * SETS_PER_CLASS + set, view->id);
}

void mspan_note_changed(struct heap *heap, uint32_t id)
{
    if (!load_relaxed(&heap->spans[id].announced))
        store_relaxed(&heap->spans[id].announced, 1);
    spanset_push(heap, SET_CHANGED, id);
}

/* Makes an unowned small span with a free slot known. It does no harm if the span has gone. */
static void offer(struct heap *heap, uint32_t id)
{
    const struct mspan *span = &heap->spans[id];
    unsigned span_class = racy_load(&span->span_class);
    /* This sets the flag that silences later frees, so the span joins its set afterwards. */
    mspan_note_changed(heap, id);
    if (span_class < SPAN_CLASSES)
        spanset_push(heap, spanset_of(span_class, SET_PARTIAL, load_relaxed(&span->sweepgen)), id);
}

/* Puts an unowned small span where its slots say it belongs. */
static void put_in_set(struct heap *heap, const struct span_view *view)
{
    struct mspan *span = view->span;
    leave_sets(heap, view);
    /* Clear the flag before scanning the slots. Then either the scan sees a concurrent free, or the
     * thread that frees sees the cleared flag and announces its free. That thread uses no fence, so
     * very rarely both miss. The broker's periodic sweep then finds the free slot. */
    atomic_exchange(&span->announced, 0);
    enum occupancy occupancy = mspan_occupancy(view);
    if (occupancy == SLOTS_EMPTY && mheap_free_span(heap, view))
        return;
    /* A full span of manual objects goes in no set, since sweeping cannot find room in it. */
    if (occupancy != SLOTS_FULL)
        offer(heap, view->id);
    else if (load_relaxed(&span->has_collected))
        spanset_push(heap, spanset_of(view->span_class, SET_FULL, load_relaxed(&span->sweepgen)),
                     view->id);
}

void mcentral_return_span(struct heap *heap, uint32_t id)
{
    /* Commit point. If the process is killed before it, the reaper finds the span by its owner.
     * After it, the broker's sweep finds the span in no set. It is sequentially consistent, so that
     * drop_if_stale either sees it or comes before the push. */
    atomic_store(&heap->spans[id].owner, 0);
    offer(heap, id);
}

void mcentral_uncache_span(struct heap *heap, const struct span_view *view)
{
    if (!lock_acquire(heap, mcentral_lock_of(heap, view))) {
        mcentral_return_span(heap, view->id);
        return;
    }
    /* Commit point, as in mcentral_return_span. Pairs with the acquire in mspan_snapshot. */
    store_release(&view->span->owner, 0);
    sweep(heap, view);
    put_in_set(heap, view);
    lock_release(mcentral_lock_of(heap, view));
}

static bool is_unowned(const struct heap *heap, unsigned span_class, uint32_t id,
                       struct span_view *view)
{
    return mspan_snapshot(heap, id, view) && view->kind == SPAN_SMALL &&
           view->span_class == span_class && view->owner == 0;
}

/* Locks a span that still has no owner, and sweeps it. */
static bool lock_unowned(struct heap *heap, const struct span_view *view)
{
    if (!lock_acquire(heap, mcentral_lock_of(heap, view)))
        return false;
    if (load_acquire(&view->span->owner) != 0 || !mspan_unchanged(view)) {
        lock_release(mcentral_lock_of(heap, view));
        return false;
    }
    sweep(heap, view);
    return true;
}

bool mcentral_own_span(struct heap *heap, unsigned span_class, uint32_t id, uint32_t thread)
{
    struct span_view view;
    if (!is_unowned(heap, span_class, id, &view) || !lock_unowned(heap, &view))
        return false;
    /* Commit point. If the process is killed after it, the reaper finds the span by its owner. */
    store_release(&view.span->owner, thread);
    lock_release(mcentral_lock_of(heap, &view));
    return true;
}

static bool try_to_own(struct heap *heap, const struct span_view *view, uint32_t thread)
{
    if (!lock_unowned(heap, view))
        return false;
    bool has_room = mspan_occupancy(view) != SLOTS_FULL;
    if (has_room) {
        /* Commit point, as in mcentral_own_span. */
        store_release(&view->span->owner, thread);
        leave_sets(heap, view);
    } else {
        put_in_set(heap, view);
    }
    lock_release(mcentral_lock_of(heap, view));
    return has_room;
}

/* Removes a member that is owned, dead or of another class. It may have come back just before the
 * removal, so it is looked at once more afterwards. */
static void drop_if_stale(struct heap *heap, unsigned span_class, unsigned set, uint32_t id)
{
    struct span_view view;
    spanset_remove(heap, set, id);
    fence_after_exchange();
    if (is_unowned(heap, span_class, id, &view))
        spanset_push(heap, set, id);
}

/* Each search starts where the last one ended. A span is therefore taken only once per lap of the
 * set, and has time to gather free slots. */
static uint32_t take_from_set(struct heap *heap, unsigned span_class, unsigned set, uint32_t thread,
                              int *quota)
{
    _Atomic uint32_t *cursor = &heap->header->mcentrals[span_class].cursor;
    uint32_t first_passed = 0; /* meeting it again ends the lap */
    uint32_t id = spanset_find(heap, set, load_relaxed(cursor));
    for (; id && id != first_passed && *quota > 0; id = spanset_find(heap, set, id + 1)) {
        struct span_view view;
        --*quota;
        store_relaxed(cursor, id + 1);
        if (!is_unowned(heap, span_class, id, &view))
            drop_if_stale(heap, span_class, set, id);
        else if (try_to_own(heap, &view, thread))
            return id;
        if (!first_passed && spanset_contains(heap, set, id))
            first_passed = id;
    }
    return 0;
}

uint32_t mcentral_cache_span(struct heap *heap, unsigned span_class, uint32_t thread)
{
    uint64_t state = gc_state(heap);
    uint32_t swept = gc_sweepgen(state);
    const unsigned order[] = {
        spanset_of(span_class, SET_PARTIAL, swept),
        spanset_of(span_class, SET_PARTIAL, swept - 1),
        spanset_of(span_class, SET_FULL, swept - 1),
    };
    unsigned sets = gc_phase(state) == GC_SWEEP ? 3 : 2;
    int quota = SEARCH_QUOTA;
    uint32_t id = 0;
    for (unsigned i = 0; i < sets && !id; i++)
        id = take_from_set(heap, span_class, order[i], thread, &quota);
    return id;
}

bool mcentral_may_have_room(struct heap *heap, unsigned span_class)
{
    return spanset_find(heap, spanset_of(span_class, SET_PARTIAL, 0), 0) ||
           spanset_find(heap, spanset_of(span_class, SET_PARTIAL, 1), 0);
}

void mcentral_announce(struct heap *heap, uint32_t id)
{
    struct mspan *span = &heap->spans[id];
    if (!atomic_exchange(&span->announced, 1) && atomic_load(&span->owner) == 0)
        offer(heap, id);
}

void mspan_discard(struct heap *heap, uint32_t id)
{
    struct span_view view;
    if (!mspan_snapshot(heap, id, &view) ||
        (view.kind != SPAN_REGION && mheap_free_span(heap, &view)))
        return;
    if (view.kind == SPAN_REGION)
        store_release(&view.span->region_used, 0);
    /* Commit point. Killed before it, the reaper finds the span; after it, the broker's sweep. */
    store_release(&view.span->owner, 0);
    if (view.kind != SPAN_REGION || !region_span_free(heap, &view))
        mspan_note_changed(heap, id);
}

static void tidy_locked(struct heap *heap, const struct span_view *view)
{
    sweep(heap, view);
    if (view->kind == SPAN_SMALL && load_acquire(&view->span->owner) == 0)
        put_in_set(heap, view);
    else if (view->kind == SPAN_LARGE && mspan_is_abandoned(view->span) &&
             !mheap_free_span(heap, view))
        mspan_note_changed(heap, view->id);
}

bool mcentral_tidy(struct heap *heap, const struct span_view *view)
{
    if (!lock_acquire(heap, mcentral_lock_of(heap, view)))
        return false;
    if (mspan_unchanged(view))
        tidy_locked(heap, view);
    lock_release(mcentral_lock_of(heap, view));
    return true;
}

void mcentral_note_free(struct heap *heap, const struct span_view *view)
{
    if (view->kind == SPAN_SMALL)
        mcentral_announce(heap, view->id);
    else
        mcentral_tidy_soon(heap, view);
}

void mcentral_tidy_soon(struct heap *heap, const struct span_view *view)
{
    if (!mcentral_tidy(heap, view))
        mspan_note_changed(heap, view->id);
}

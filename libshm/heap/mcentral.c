/* The mcentrals. */
#include "heap/mcentral.h"

#include "heap/gc.h"
#include "heap/lock.h"
#include "heap/mheap.h"
#include "heap/spanset.h"
#include "heap/special.h"

/* A search gives up after this many spans that turn out to have no room for it. By then a new span
 * is cheaper than searching on. */
enum { SEARCH_BUDGET = 100 };

static struct lock *lock_of(struct heap *heap, unsigned span_class)
{
    return &heap->header->mcentrals[span_class].lock;
}

bool mcentral_sweep_is_due(const struct span_view *view, uint64_t gc_state)
{
    return gc_phase(gc_state) == GC_SWEEP && load_acquire(&view->span->has_collected) &&
           load_acquire(&view->span->sweepgen) != gc_sweepgen(gc_state);
}

/* Frees the collected objects that are not black. The span's owner may be allocating meanwhile,
 * which is safe because it writes only to free slots and colours them black. The broker takes and
 * releases every mcentral's lock before it changes which colour is black, so the state that is read
 * here holds until this sweep ends. */
static bool sweep(struct heap *heap, const struct span_view *view)
{
    uint64_t state = gc_state(heap);
    if (!mcentral_sweep_is_due(view, state))
        return true;
    if (!specials_sweep(heap, view, gc_black(state)))
        return false;

    bool freed = false;
    for (uint32_t i = 0; i < view->nelems; i++) {
        uint8_t slot = load_acquire(&view->slots[i]);
        if (slot_is_collected(slot) && !gc_is_black(slot, state)) {
            /* Pairs with the acquire in slots_free_word. */
            store_release(&view->slots[i], SLOT_FREE);
            freed = true;
        }
    }
    if (freed)
        store_release(&view->span->announced, 1);
    /* Commit point. Killed before it, the next sweeper starts again. */
    store_release(&view->span->sweepgen, gc_sweepgen(state));
    return true;
}

static void leave_sets(struct heap *heap, const struct span_view *view)
{
    for (unsigned set = 0; set < SETS_PER_CLASS; set++)
        spanset_remove(heap, view->span_class * SETS_PER_CLASS + set, view->id);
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

    uint32_t sweepgen = load_relaxed(&span->sweepgen);
    if (occupancy != SLOTS_FULL) {
        store_relaxed(&span->announced, 1);
        spanset_push(heap, spanset_of(view->span_class, SET_PARTIAL, sweepgen), view->id);
        /* A full span of manual objects goes in no set, since sweeping cannot find room in it. */
    } else if (load_relaxed(&span->has_collected)) {
        spanset_push(heap, spanset_of(view->span_class, SET_FULL, sweepgen), view->id);
    }
}

static void uncache_locked(struct heap *heap, const struct span_view *view)
{
    /* Commit point. Killed before it, the reaper finds the span by its owner; after it, the
     * broker's sweep finds it in no set. Pairs with the acquire in mspan_snapshot. */
    store_release(&view->span->owner, 0);
    sweep(heap, view);
    put_in_set(heap, view);
}

bool mcentral_uncache_span(struct heap *heap, const struct span_view *view, uint32_t thread)
{
    if (!lock_acquire(heap, lock_of(heap, view->span_class)))
        return false;
    if (load_acquire(&view->span->owner) == thread && mspan_unchanged(view))
        uncache_locked(heap, view);
    lock_release(heap, lock_of(heap, view->span_class));
    return true;
}

static bool try_to_own(struct heap *heap, unsigned span_class, uint32_t id, uint32_t thread)
{
    struct span_view view;
    if (!mspan_snapshot(heap, id, &view) || view.kind != SPAN_SMALL ||
        view.span_class != span_class || view.owner != 0)
        return false;
    sweep(heap, &view);
    if (mspan_occupancy(&view) == SLOTS_FULL) {
        put_in_set(heap, &view);
        return false;
    }
    /* Commit point. Killed after it, the reaper finds the span by its owner. */
    store_release(&view.span->owner, thread);
    leave_sets(heap, &view);
    return true;
}

static uint32_t take_locked(struct heap *heap, unsigned span_class, uint32_t thread)
{
    uint32_t *cursor = &heap->header->mcentrals[span_class].cursor;
    uint64_t state = gc_state(heap);
    uint32_t swept = gc_sweepgen(state);
    const unsigned order[] = {
        spanset_of(span_class, SET_PARTIAL, swept),
        spanset_of(span_class, SET_PARTIAL, swept - 1),
        spanset_of(span_class, SET_FULL, swept - 1),
    };
    unsigned sets = gc_phase(state) == GC_SWEEP ? 3 : 2;

    /* Each search starts where the last one ended. A span is therefore taken only once per lap of
     * the set, and has time to gather free slots. */
    int budget = SEARCH_BUDGET;
    for (unsigned i = 0; i < sets; i++) {
        for (uint32_t id; budget > 0 && (id = spanset_find(heap, order[i], *cursor)); budget--) {
            *cursor = id + 1;
            spanset_remove(heap, order[i], id);
            if (try_to_own(heap, span_class, id, thread))
                return id;
        }
    }
    return 0;
}

uint32_t mcentral_cache_span(struct heap *heap, unsigned span_class, uint32_t thread,
                             uint32_t spent)
{
    struct span_view view;
    if (!lock_acquire(heap, lock_of(heap, span_class)))
        return 0;
    if (mspan_snapshot(heap, spent, &view))
        uncache_locked(heap, &view);
    uint32_t id = take_locked(heap, span_class, thread);
    lock_release(heap, lock_of(heap, span_class));
    return id;
}

void mcentral_announce(struct heap *heap, uint32_t id)
{
    struct mspan *span = &heap->spans[id];
    if (atomic_exchange(&span->announced, 1) || atomic_load(&span->owner) != 0)
        return;
    unsigned span_class = racy_load(&span->span_class);
    if (span_class < SPAN_CLASSES)
        spanset_push(heap, spanset_of(span_class, SET_PARTIAL, load_relaxed(&span->sweepgen)), id);
}

static bool tidy_locked(struct heap *heap, const struct span_view *view)
{
    if (!mspan_unchanged(view))
        return true;
    if (!sweep(heap, view))
        return false;
    if (view->kind == SPAN_LARGE && mspan_is_abandoned(view->span))
        mheap_free_span(heap, view);
    else if (view->kind == SPAN_SMALL && load_acquire(&view->span->owner) == 0)
        put_in_set(heap, view);
    return true;
}

bool mcentral_tidy(struct heap *heap, const struct span_view *view)
{
    if (!lock_acquire(heap, lock_of(heap, view->span_class)))
        return false;
    bool done = tidy_locked(heap, view);
    lock_release(heap, lock_of(heap, view->span_class));
    return done;
}

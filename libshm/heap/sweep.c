/* Sweeping. */
#include "heap/sweep.h"

#include "heap/gc.h"
#include "heap/mcentral.h"
#include "heap/spanset.h"

/* How many span records to look at for each page of growth. With no halvings, this covers the whole
 * table before the heap has grown by 3%. */
enum { SPANS_PER_PAGE_GROWN = 16 };

/* A sweep before growth stops once it has freed this many pages. That is enough for the next
 * several allocations to find memory without sweeping. */
enum { ENOUGH_PAGES = 128 };

static bool is_findable(const struct heap *heap, const struct span_view *view)
{
    return spanset_contains(heap, spanset_of(view->span_class, SET_PARTIAL, 0), view->id) ||
           spanset_contains(heap, spanset_of(view->span_class, SET_PARTIAL, 1), view->id);
}

static bool large_needs_tidying(const struct span_view *view, enum sweep_effort effort)
{
    uint32_t owner = view->owner;
    if (effort == SWEEP_THOROUGH && owner & OWNER_IDLE)
        atomic_compare_exchange_strong(&view->span->owner, &owner, 0);
    return mspan_is_abandoned(view->span);
}

static bool small_needs_tidying(const struct heap *heap, const struct span_view *view,
                                enum sweep_effort effort)
{
    if (view->owner != 0 || (effort != SWEEP_THOROUGH && !load_relaxed(&view->span->announced)))
        return false;
    enum occupancy occupancy = mspan_occupancy(view);
    return occupancy == SLOTS_EMPTY ||
           (occupancy == SLOTS_PARTIAL && effort == SWEEP_THOROUGH && !is_findable(heap, view));
}

static bool needs_tidying(const struct heap *heap, const struct span_view *view,
                          enum sweep_effort effort)
{
    if (view->kind == SPAN_REGION)
        return false;
    if (mcentral_sweep_is_due(view, gc_state(heap)))
        return true;
    if (effort == SWEEP_COLLECTED)
        return false;
    return view->kind == SPAN_LARGE ? large_needs_tidying(view, effort)
                                    : small_needs_tidying(heap, view, effort);
}

bool sweep_spans(struct heap *heap, uint32_t first, uint32_t end, enum sweep_effort effort)
{
    bool complete = true;
    bool held_up[SPAN_CLASSES] = {false}; /* wait for each stopped holder only once */
    for (uint32_t id = first; id < end; id++) {
        struct span_view view;
        if (!mspan_snapshot(heap, id, &view) || !needs_tidying(heap, &view, effort))
            continue;
        if (held_up[view.span_class] || !mcentral_tidy(heap, &view)) {
            held_up[view.span_class] = true;
            complete = false;
        }
    }
    return complete;
}

bool sweep_before_growth(struct heap *heap, uint32_t npages, unsigned halvings)
{
    _Atomic uint32_t *cursor = &heap->header->mheap.reclaim_cursor;
    uint32_t count = heap_span_count(heap);
    uint32_t id = load_relaxed(cursor);
    uint64_t freed = 0;
    uint64_t budget = min_u64((uint64_t)npages * SPANS_PER_PAGE_GROWN >> halvings, count);
    for (; budget > 0 && freed < max_u32(npages, ENOUGH_PAGES); budget--) {
        struct span_view view;
        id = id + 1 < count ? id + 1 : 0;
        if (mspan_snapshot(heap, id, &view) && needs_tidying(heap, &view, SWEEP_ANNOUNCED) &&
            mcentral_tidy(heap, &view) && !mspan_unchanged(&view))
            freed += view.npages;
    }
    store_relaxed(cursor, id);
    return freed > 0;
}

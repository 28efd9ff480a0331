/* Sweeping. */
#include "heap/span/sweep.h"

#include "heap/base/gc.h"
#include "heap/span/mcentral.h"
#include "heap/span/mheap.h"
#include "heap/span/region_span.h"
#include "heap/span/spanset.h"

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
    return (effort == SWEEP_THOROUGH && view->owner & OWNER_IDLE) || mspan_is_abandoned(view->span);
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
        return effort != SWEEP_COLLECTED && view->owner == 0;
    if (mcentral_sweep_is_due(view, gc_state(heap)))
        return true;
    if (effort == SWEEP_COLLECTED)
        return false;
    return view->kind == SPAN_LARGE ? large_needs_tidying(view, effort)
                                    : small_needs_tidying(heap, view, effort);
}

static bool tidy(struct heap *heap, const struct span_view *view, enum sweep_effort effort)
{
    uint32_t owner = view->owner;
    if (view->kind == SPAN_REGION)
        return region_span_free(heap, view) || !mspan_unchanged(view);
    if (view->kind == SPAN_LARGE && effort == SWEEP_THOROUGH && owner & OWNER_IDLE)
        atomic_compare_exchange_strong(&view->span->owner, &owner, 0);
    return mcentral_tidy(heap, view);
}

static bool sweep_span(struct heap *heap, uint32_t id, enum sweep_effort effort)
{
    struct span_view view;
    if (!mspan_snapshot(heap, id, &view))
        return effort != SWEEP_THOROUGH || id == 0 || mheap_finish_freeing(heap, id);
    return !needs_tidying(heap, &view, effort) || tidy(heap, &view, effort);
}

bool sweep_spans(struct heap *heap, uint32_t first, uint32_t end, enum sweep_effort effort)
{
    bool complete = true;
    for (uint32_t id = first; id < end; id++)
        complete = sweep_span(heap, id, effort) && complete;
    return complete;
}

/* Takes a span that has been swept out of SET_CHANGED, so that its next free puts it back. The
 * flag is cleared before the last look, for the reason that put_in_set gives. */
static void forget_change(struct heap *heap, uint32_t id)
{
    struct span_view view;
    spanset_remove(heap, SET_CHANGED, id);
    if (!mspan_snapshot(heap, id, &view)) {
        if ((load_acquire(&heap->spans[id].life) & SPAN_STATE_MASK) == SPAN_HALF_FREED)
            spanset_push(heap, SET_CHANGED, id);
        return;
    }
    if (view.kind == SPAN_SMALL && view.owner != 0)
        return;
    atomic_exchange(&view.span->announced, 0);
    view.owner = atomic_load(&view.span->owner);
    if (needs_tidying(heap, &view, SWEEP_THOROUGH))
        mspan_note_changed(heap, id);
}

bool sweep_changed(struct heap *heap)
{
    bool freed = false;
    for (uint32_t id = 0; (id = spanset_next(heap, SET_CHANGED, id + 1));) {
        uint32_t life = load_acquire(&heap->spans[id].life);
        /* The span stays in the set while it is being freed, so that another process that is short
         * of memory finds its lock and waits for it. */
        if (sweep_span(heap, id, SWEEP_THOROUGH))
            forget_change(heap, id);
        freed |= load_acquire(&heap->spans[id].life) != life;
    }
    return freed;
}

bool sweep_before_growth(struct heap *heap, uint32_t npages, unsigned halvings)
{
    _Atomic uint32_t *cursor = &heap->header->mheap.reclaim_cursor;
    uint32_t count = heap_span_count(heap);
    uint32_t id = load_relaxed(cursor);
    uint64_t freed = 0;
    uint64_t quota = min_u64((uint64_t)npages * SPANS_PER_PAGE_GROWN >> halvings, count);
    for (; quota > 0 && freed < max_u32(npages, ENOUGH_PAGES); quota--) {
        struct span_view view;
        id = id + 1 < count ? id + 1 : 0;
        if (mspan_snapshot(heap, id, &view) && needs_tidying(heap, &view, SWEEP_ANNOUNCED) &&
            tidy(heap, &view, SWEEP_ANNOUNCED) && !mspan_unchanged(&view))
            freed += view.npages;
    }
    store_relaxed(cursor, id);
    return freed > 0;
}

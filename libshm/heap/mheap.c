/* The mheap. */
#include "heap/mheap.h"

#include <errno.h>
#include <inttypes.h>

#include "heap/charge.h"
#include "heap/gc.h"
#include "heap/pagealloc.h"
#include "heap/pages.h"
#include "heap/undo.h"
#include "os/error.h"
#include "os/mem.h"

/* A huge page can make up to 2 MiB resident that no one asked for. In a heap smaller than this,
 * that waste would be noticeable. */
#define HUGE_PAGE_THRESHOLD ((uint64_t)32 << 20)

/* Huge pages to make once the lock is released. */
struct huge_range {
    uint32_t page, end;
};

/* The huge pages that overlap a run and have no dirty page yet. */
static struct huge_range plan_huge_pages(const struct heap *heap, uint32_t page, uint32_t count)
{
    const struct pagealloc *space = &heap->objects;
    uint64_t bytes = heap_bytes_in_use(heap) + count * PAGE_BYTES;
    if (bytes < HUGE_PAGE_THRESHOLD || bytes > load_relaxed(&heap->header->huge_page_limit))
        return (struct huge_range){0};

    struct huge_range range = {page - page % PAGES_PER_HUGE_PAGE,
                               (uint32_t)round_up(page + count, PAGES_PER_HUGE_PAGE)};
    while (range.page < range.end && pagealloc_any_dirty(space, range.page, PAGES_PER_HUGE_PAGE))
        range.page += PAGES_PER_HUGE_PAGE;
    while (range.page < range.end &&
           pagealloc_any_dirty(space, range.end - PAGES_PER_HUGE_PAGE, PAGES_PER_HUGE_PAGE))
        range.end -= PAGES_PER_HUGE_PAGE;
    return range;
}

/* The huge pages are marked dirty whole, so that the scavenger returns their unused parts. */
static bool take_pages(struct heap *heap, uint32_t page, uint32_t count, struct huge_range huge)
{
    if (huge.page < huge.end)
        pagealloc_set_dirty(&heap->objects, huge.page, huge.end - huge.page);
    return pages_take(heap, &heap->objects, page, count);
}

static void make_huge_pages(struct heap *heap, struct huge_range range)
{
    while (range.page < range.end && mem_used_huge(heap->base + range.page * PAGE_BYTES))
        range.page += PAGES_PER_HUGE_PAGE;
}

static uint32_t take_span_record(struct heap *heap)
{
    struct mheap *mheap = &heap->header->mheap;
    uint32_t count = load_relaxed(&mheap->span_count);
    uint32_t id = mheap->dead_spans ? mheap->dead_spans : count;
    if (id == 0 || id > count || id >= heap->objects.end ||
        (load_relaxed(&heap->spans[id].life) & SPAN_STATE_MASK) != SPAN_DEAD) {
        heap_damaged(heap, "the free list of span records is impossible");
        return 0;
    }
    if (id == count && !charge_span_record(heap))
        return 0;
    if (id == count)
        undo_store32(heap, &mheap->span_count, count + 1);
    else
        undo_store32(heap, &mheap->dead_spans, heap->spans[id].next_dead);
    return id;
}

static bool is_small(const struct span_request *request)
{
    return request->state == SPAN_IN_USE && !span_class_is_large(request->span_class);
}

/* Returns the offset for mspan.slots, or 0 at the limit. */
static uint64_t take_slots(struct heap *heap, const struct span_request *request, uint32_t id)
{
    if (request->state == SPAN_IN_USE && !is_small(request))
        return heap_offset_of(heap, &heap->spans[id].large_slot);
    size_t bytes = is_small(request) ? mspan_slot_bytes(request->span_class) : REGION_BITMAP_BYTES;
    uint32_t record = fixalloc_alloc(heap, RECORD_SLOTS, bytes);
    return record ? record_offset(heap, record) : 0;
}

/* Fills in a span's record. The fields of a dead record mean nothing, so only `limit` and `life`,
 * which make it live, need to go through the undo log. */
static void publish_span(struct heap *heap, const struct span_request *request, uint32_t id,
                         uint32_t page, uint64_t slots)
{
    struct mspan *span = &heap->spans[id];
    const struct size_class *info = span_class_info(request->span_class);

    /* The new incarnation is not logged. A reader may have seen this span before a rollback, and
     * must not mistake the record's next span for it. */
    uint32_t life = load_relaxed(&span->life) + SPAN_INCARNATION;
    store_release(&span->life, life);

    racy_store(&span->start, page * PAGE_BYTES);
    racy_store(&span->div_magic, info->div_magic);
    racy_store(&span->slots, slots);
    racy_store(&span->span_class, (uint8_t)request->span_class);
    racy_store(&span->npages, request->npages);
    racy_store(&span->specials, 0);
    store_release(&span->owner, request->owner);
    store_release(&span->announced, 0);
    store_release(&span->has_collected, 0);
    store_release(&span->large_slot, SLOT_FREE);
    store_release(&span->sweepgen, gc_sweepgen(gc_state(heap)));
    store_release(&span->nrefs, 0); /* and the other members of its union */
    store_release(&span->site, 0);

    /* Only pages where an object can start are mapped, so a large span takes constant time. */
    uint32_t mapped = is_small(request) ? request->npages : 1;
    if (request->state == SPAN_FOR_REGION)
        mapped = min_u32(request->npages, REGION_CHUNK_PAGES);
    for (uint32_t i = 0; i < mapped; i++)
        store_release(&heap->page_map[page + i], id);

    undo_store32(heap, &span->limit, info->size * info->nelems);
    /* Pairs with the first load of `life` in mspan_snapshot. */
    undo_store32(heap, &span->life, life | request->state);
}

static enum mheap_result alloc_locked(struct heap *heap, const struct span_request *request,
                                      struct span_grant *grant, struct huge_range *huge)
{
    struct pagealloc *space = &heap->objects;
    uint32_t count = request->npages;
    if (!pages_within_limit(heap, count))
        return MHEAP_FULL;
    uint32_t page = pages_find(heap, space, count, request->align);
    if (!page)
        return MHEAP_FULL;
    bool grows = !pagealloc_all_dirty(space, page, count);
    if (grows && request->prefault == PREFAULT)
        *huge = plan_huge_pages(heap, page, count);
    if (grows && !request->may_grow) {
        grant->growth = max_u32(count, huge->end - huge->page);
        grant->huge = huge->page < huge->end;
        undo_commit(heap); /* keep any arena that was opened */
        return MHEAP_WOULD_GROW;
    }
    grant->needzero = grows ? pagealloc_dirty_extent(space, page, count) : count;
    if (!take_pages(heap, page, count, *huge))
        return MHEAP_FULL;

    grant->id = take_span_record(heap);
    uint64_t slots = grant->id ? take_slots(heap, request, grant->id) : 0;
    if (!slots)
        return MHEAP_FULL;
    publish_span(heap, request, grant->id, page, slots);
    return MHEAP_DONE;
}

enum mheap_result mheap_alloc_span(struct heap *heap, const struct span_request *request,
                                   struct span_grant *grant)
{
    struct huge_range huge = {0};
    if (!mheap_lock(heap))
        return MHEAP_FULL;
    enum mheap_result result = alloc_locked(heap, request, grant, &huge);
    if (result != MHEAP_DONE)
        undo_rollback(heap);
    mheap_unlock(heap);
    if (result == MHEAP_DONE)
        make_huge_pages(heap, huge);
    return result;
}

static bool free_locked(struct heap *heap, const struct span_view *view)
{
    struct mheap *mheap = &heap->header->mheap;
    struct mspan *span = view->span;
    if (!mspan_unchanged(view))
        return false;

    /* Mark the span dead first. A rollback runs backwards, so it revives the span only after
     * everything else is restored. */
    undo_store32(heap, &span->life, view->life & ~(uint32_t)SPAN_STATE_MASK);
    undo_store32(heap, &span->limit, 0);
    undo_store32(heap, &span->next_dead, mheap->dead_spans);
    undo_store32(heap, &mheap->dead_spans, view->id);
    if (view->kind != SPAN_LARGE &&
        !fixalloc_free(heap, record_at_offset(heap, heap_offset_of(heap, view->slots))))
        return false;
    return pages_free(heap, view->start, span->npages);
}

bool mheap_free_span(struct heap *heap, const struct span_view *view)
{
    if (!mheap_lock(heap))
        return false;
    bool freed = free_locked(heap, view);
    if (!freed)
        undo_rollback(heap);
    mheap_unlock(heap);
    return freed;
}

void mheap_free_own_span(struct heap *heap, uint32_t id)
{
    struct span_view view;
    if (mspan_snapshot(heap, id, &view))
        mheap_free_span(heap, &view);
}

static bool resize_locked(struct heap *heap, const struct span_view *view, uint32_t npages,
                          struct huge_range *huge)
{
    struct pagealloc *space = &heap->objects;
    uint32_t old = view->span->npages;
    if (!mspan_unchanged(view))
        return false;
    if (npages < old && !pages_free(heap, view->start + npages * PAGE_BYTES, old - npages))
        return false;
    if (npages > old) {
        uint32_t page = (uint32_t)(view->start / PAGE_BYTES) + old;
        uint32_t count = npages - old;
        if (!pages_within_limit(heap, count) || !pages_available_at(heap, space, page, count))
            return false;
        *huge = plan_huge_pages(heap, page, count);
        if (!take_pages(heap, page, count, *huge))
            return false;
    }
    undo_store32(heap, &view->span->npages, npages);
    return true;
}

bool mheap_resize_span(struct heap *heap, const struct span_view *view, uint32_t npages)
{
    struct huge_range huge = {0};
    if (!mheap_lock(heap))
        return false;
    bool resized = resize_locked(heap, view, npages, &huge);
    if (!resized)
        undo_rollback(heap);
    mheap_unlock(heap);
    make_huge_pages(heap, huge);
    return resized;
}

int mheap_set_limit(struct heap *heap, uint64_t bytes)
{
    if (bytes < MIN_LIMIT || bytes > heap->capacity)
        return error_set(ERANGE,
                         "a limit of %" PRIu64 " bytes is out of range; choose one from 1 MiB to "
                         "the heap's capacity of %" PRIu64 " MiB, which shmd --capacity fixed",
                         bytes, heap->capacity >> 20);
    if (!mheap_lock(heap))
        return error_set(ETIMEDOUT, "a stopped process holds the heap's lock; let it continue");
    uint64_t in_use = heap_bytes_in_use(heap);
    if (bytes >= in_use)
        store_release(&heap->header->mheap.limit, bytes);
    mheap_unlock(heap);
    if (bytes < in_use)
        return error_set(EBUSY,
                         "a limit of %" PRIu64 " bytes is below the %" PRIu64
                         " in use; free some objects first, or choose a higher one",
                         bytes, in_use);
    return 0;
}

/* The mheap. */
#include "heap/span/mheap.h"

#include <errno.h>
#include <inttypes.h>

#include "heap/base/gc.h"
#include "heap/base/lock.h"
#include "heap/page/charge.h"
#include "heap/page/pagealloc.h"
#include "heap/page/pages.h"
#include "heap/page/prefault.h"
#include "heap/span/spanset.h"
#include "os/error.h"

/* The first run of clean pages among those that the plan names. Clean pages are free, and the run
 * ends in the same chunk as the pages that are taken, so the shard_tx has all of it locked. */
static struct page_run find_fresh(const struct pagealloc *space, uint32_t page, uint32_t count,
                                  struct prefault_plan plan)
{
    uint32_t first = pagealloc_first_clean(space, page, page + count);
    uint32_t end = page + plan.pages;
    if (first >= end)
        return (struct page_run){first, first};
    if (plan.step) {
        uint32_t huge = (end - 1) - (end - 1) % PAGES_PER_HUGE_PAGE;
        bool is_huge = plan.step == PAGES_PER_HUGE_PAGE && huge >= first &&
                       !pagealloc_any_dirty(space, huge, PAGES_PER_HUGE_PAGE);
        end = (uint32_t)round_up(end, is_huge ? PAGES_PER_HUGE_PAGE : PREFAULT_BATCH_PAGES);
    }
    return (struct page_run){first, pagealloc_first_dirty(space, first, end)};
}

static bool take_pages(struct shard_tx *tx, uint32_t page, uint32_t count,
                       struct prefault_plan plan, struct page_run *fresh)
{
    struct pagealloc *space = &tx->heap->objects;
    *fresh = find_fresh(space, page, count, plan);
    if (!pages_take(tx, space, page, count, WITHIN_LIMIT))
        return false;
    if (fresh->end > page + count && !pages_mark_ahead(tx, space, page + count, fresh->end))
        fresh->end = page + count;
    fence_before_reuse();
    return true;
}

/* A span record can be reused only by its home shard. So that their number stays near that of the
 * spans, a shard that has one to spare is preferred to making another. */
static bool begin_with_span_record(struct heap *heap, struct shard_tx *tx)
{
    if (!shard_tx_begin(heap, tx))
        return false;
    for (uint32_t number = 0; number < MHEAP_SHARDS && !tx->shard->dead_spans; number++) {
        const struct shard *shard = &heap->header->shards[number];
        struct shard_tx other;
        if (racy_load(&shard->dead_spans) && !lock_holder(&shard->lock) &&
            shard_tx_begin_in(heap, number, &other)) {
            shard_tx_end(tx, true);
            *tx = other;
        }
    }
    return true;
}

/* The table has a record for each open page. A busy shard's dead records cannot be reused, so there
 * may be more records than spans, and the table may have to grow ahead of the pages. */
static bool make_room_for_record(struct heap *heap, uint32_t id)
{
    if (id < heap->objects.end)
        return id < pagealloc_opened(&heap->objects) ||
               shard_tx_open_pages(heap, &heap->objects, id + 1);
    for (struct shard *shard = heap->header->shards; shard < heap->header->shards + MHEAP_SHARDS;
         shard++)
        if (racy_load(&shard->dead_spans))
            lock_note_busy(&shard->lock);
    return false;
}

/* Makes the next unused span record this shard's for good, unless it has such a one already. That
 * cannot be rolled back, since other shards may go on to the records after it. Instead the shard
 * notes its choice beforehand, and its next holder finds the record there. Returns 0 if the table
 * cannot grow now. */
static uint32_t claim_fresh_record(struct shard_tx *tx)
{
    struct heap *heap = tx->heap;
    struct mheap *mheap = &heap->header->mheap;
    uint32_t id = tx->shard->fresh_span ? tx->shard->fresh_span : atomic_load(&mheap->span_count);
    for (;; id = atomic_load(&mheap->span_count)) {
        if (id == 0 || id > atomic_load(&mheap->span_count) ||
            id > pagealloc_opened(&heap->objects))
            return heap_damaged(heap, "the count of span records is impossible");
        if (!make_room_for_record(heap, id) || !charge_span_record(heap) ||
            !shard_tx_may_reach(heap, &mheap->unpunched_spans, id + 1))
            return 0;
        uint32_t home = 0;
        racy_store(&tx->shard->fresh_span, id);
        atomic_compare_exchange_strong(&heap->spans[id].home, &home, tx->number + 1);
        atomic_raise(&mheap->span_count, id + 1);
        if (home == 0 || home == tx->number + 1)
            return id;
    }
}

static uint32_t take_span_record(struct shard_tx *tx)
{
    struct heap *heap = tx->heap;
    struct shard *shard = tx->shard;
    uint32_t id = shard->dead_spans ? shard->dead_spans : claim_fresh_record(tx);
    if (id == 0)
        return 0;
    if (id >= heap_span_count(heap) || load_relaxed(&heap->spans[id].home) != tx->number + 1 ||
        (load_relaxed(&heap->spans[id].life) & SPAN_STATE_MASK) != SPAN_DEAD) {
        heap_damaged(heap, "the free list of span records is impossible");
        return 0;
    }
    if (shard->dead_spans)
        undo_store32(tx, &shard->dead_spans, heap->spans[id].next_dead);
    else
        undo_store32(tx, &shard->fresh_span, 0);
    return id;
}

static bool is_small(const struct span_request *request)
{
    return request->state == SPAN_IN_USE && !span_class_is_large(request->span_class);
}

/* Returns the offset for mspan.slots, or 0 at the limit. */
static uint64_t take_slots(struct shard_tx *tx, const struct span_request *request, uint32_t id)
{
    struct heap *heap = tx->heap;
    if (request->state == SPAN_IN_USE && !is_small(request))
        return heap_offset_of(heap, &heap->spans[id].large_slot);
    size_t bytes = is_small(request) ? mspan_slot_bytes(request->span_class) : REGION_BITMAP_BYTES;
    uint32_t record = fixalloc_alloc(tx, RECORD_SLOTS, bytes, WITHIN_LIMIT);
    return record ? record_offset(heap, record) : 0;
}

/* Fills in a span's record. The fields of a dead record mean nothing, so only `limit` and `life`,
 * which make it live, need to go through the undo log. */
static void publish_span(struct shard_tx *tx, const struct span_request *request, uint32_t id,
                         uint32_t page, uint64_t slots)
{
    struct heap *heap = tx->heap;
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

    undo_store32(tx, &span->limit, info->size * info->nelems);
    /* Commit point. Pairs with the first load of `life` in mspan_snapshot. */
    undo_commit_by_store32(tx, &span->life, life | request->state);
}

static enum mheap_result alloc_locked(struct shard_tx *tx, const struct span_request *request,
                                      struct span_grant *grant)
{
    struct pagealloc *space = &tx->heap->objects;
    uint32_t count = request->npages;
    uint32_t page = pages_find(tx, space, count, request->align);
    if (!page)
        return MHEAP_FULL;
    bool grows = !pagealloc_all_dirty(space, page, count);
    if (grows && !request->may_grow)
        return MHEAP_WOULD_GROW;
    grant->needzero = grows ? pagealloc_dirty_extent(space, page, count) : count;
    grant->id =
        take_pages(tx, page, count, request->plan, &grant->fresh) ? take_span_record(tx) : 0;
    uint64_t slots = grant->id ? take_slots(tx, request, grant->id) : 0;
    if (!slots)
        return MHEAP_FULL;
    publish_span(tx, request, grant->id, page, slots);
    return MHEAP_DONE;
}

enum mheap_result mheap_alloc_span(struct heap *heap, const struct span_request *request,
                                   struct span_grant *grant)
{
    struct shard_tx tx;
    if (!pages_within_limit(heap, request->npages) || !begin_with_span_record(heap, &tx))
        return MHEAP_FULL;
    enum mheap_result result = alloc_locked(&tx, request, grant);
    shard_tx_end(&tx, result == MHEAP_DONE);
    return result;
}

static uint32_t life_with_state(uint32_t life, enum span_state state)
{
    return (life & ~(uint32_t)SPAN_STATE_MASK) | state;
}

/* Gives a span's own record and its slot bytes back to the shard of `tx`, and commits. */
static bool free_records(struct shard_tx *tx, uint32_t id, uint32_t life)
{
    struct heap *heap = tx->heap;
    struct mspan *span = &heap->spans[id];
    if (span->slots != heap_offset_of(heap, &span->large_slot) &&
        !fixalloc_free(tx, record_at_offset(heap, span->slots)))
        return false;
    undo_store32(tx, &span->next_dead, tx->shard->dead_spans);
    undo_store32(tx, &tx->shard->dead_spans, id);
    undo_commit_by_store32(tx, &span->life, life_with_state(life, SPAN_DEAD));
    return true;
}

static bool free_locked(struct shard_tx *tx, const struct span_view *view, bool at_home)
{
    struct pagealloc *space = &tx->heap->objects;
    uint32_t page = (uint32_t)(view->start / PAGE_BYTES);
    uint32_t count = view->npages;
    if (!shard_tx_lock_pages(tx, space, page, count, NULL) || !mspan_unchanged(view) ||
        racy_load(&view->span->npages) != count || !pages_free(tx, space, page, count))
        return false;
    undo_store32(tx, &view->span->limit, 0);
    if (at_home)
        return free_records(tx, view->id, view->life);
    undo_commit_by_store32(tx, &view->span->life, life_with_state(view->life, SPAN_HALF_FREED));
    return true;
}

/* If the span's own shard is busy, another frees the pages and leaves the span half-freed. Then
 * only the small records have to wait for a stopped process. */
bool mheap_free_span(struct heap *heap, const struct span_view *view)
{
    struct shard_tx tx;
    bool at_home = shard_tx_begin_in(heap, load_relaxed(&view->span->home) - 1, &tx);
    if (!at_home && !shard_tx_begin(heap, &tx))
        return false;
    bool freed = shard_tx_end(&tx, free_locked(&tx, view, at_home));
    if (freed && !at_home)
        spanset_push(heap, SET_CHANGED, view->id);
    return freed;
}

bool mheap_finish_freeing(struct heap *heap, uint32_t id)
{
    const struct mspan *span = &heap->spans[id];
    uint32_t life = load_acquire(&span->life);
    uint32_t page = 0;
    struct shard_tx tx;
    if ((life & SPAN_STATE_MASK) != SPAN_HALF_FREED)
        return true;
    if (pagealloc_locate(heap, racy_load(&span->start), 1, &page) != &heap->objects) {
        heap_damaged(heap, "a span's record is impossible");
        return true;
    }
    if (!shard_tx_begin_in(heap, load_relaxed(&span->home) - 1, &tx))
        return false;
    /* The chunk's lock shows that the shard_tx which freed its pages has ended. Until then, its
     * log needs `life` to stay as it is. */
    bool locked = shard_tx_lock_pages(&tx, &heap->objects, page, 1, NULL);
    shard_tx_end(&tx, locked && load_acquire(&span->life) == life && free_records(&tx, id, life));
    return locked;
}

/* Freeing the span takes its first chunk, which therefore keeps `npages` as it is for the log. */
static bool lock_for_resizing(struct shard_tx *tx, const struct span_view *view, uint32_t npages)
{
    struct pagealloc *space = &tx->heap->objects;
    uint32_t first = (uint32_t)(view->start / PAGE_BYTES);
    return (uint64_t)first + npages <= space->end &&
           shard_tx_lock_pages(tx, space, first, npages, NULL) && mspan_unchanged(view);
}

bool mheap_shrink_span(struct heap *heap, const struct span_view *view, uint32_t npages)
{
    uint32_t end = (uint32_t)(view->start / PAGE_BYTES) + npages;
    uint32_t old = view->span->npages;
    struct shard_tx tx;
    if (npages >= old || !shard_tx_begin(heap, &tx))
        return false;
    bool done =
        lock_for_resizing(&tx, view, old) && pages_free(&tx, &heap->objects, end, old - npages);
    if (done)
        undo_commit_by_store32(&tx, &view->span->npages, npages);
    return shard_tx_end(&tx, done);
}

bool mheap_extend_span(struct heap *heap, const struct span_view *view, uint32_t npages,
                       struct prefault_plan plan, struct page_run *fresh)
{
    uint32_t old = view->span->npages;
    uint32_t end = (uint32_t)(view->start / PAGE_BYTES) + old;
    struct shard_tx tx;
    if (npages <= old || !pages_within_limit(heap, npages - old) || !shard_tx_begin(heap, &tx))
        return false;
    bool done = lock_for_resizing(&tx, view, npages) &&
                pagealloc_all_free(&heap->objects, end, npages - old) &&
                take_pages(&tx, end, npages - old, plan, fresh);
    if (done)
        undo_commit_by_store32(&tx, &view->span->npages, npages);
    return shard_tx_end(&tx, done);
}

int mheap_set_limit(struct heap *heap, uint64_t bytes)
{
    if (bytes < MIN_LIMIT || bytes > heap->capacity)
        return error_set(ERANGE,
                         "a limit of %" PRIu64 " bytes is out of range; choose one from 1 MiB to "
                         "the heap's capacity of %" PRIu64 " MiB, which shmd --capacity fixed",
                         bytes, heap->capacity >> 20);
    uint64_t in_use = heap_bytes_in_use(heap);
    if (bytes < in_use)
        return error_set(EBUSY,
                         "a limit of %" PRIu64 " bytes is below the %" PRIu64
                         " in use; free some objects first, or choose a higher one",
                         bytes, in_use);
    atomic_store(&heap->header->mheap.limit, bytes);
    return 0;
}

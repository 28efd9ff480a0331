/* Taking and returning runs of pages. */
#include "heap/page/pages.h"

#include "heap/base/lock.h"
#include "heap/page/charge.h"
#include "heap/page/dirty.h"
#include "heap/page/pagealloc.h"
#include "heap/page/resident.h"

/* How often a search may find that others took its run first, before it looks higher up. */
enum { RACES_PER_CHUNK = 3 };

/* If it is only for pages that other shards have counted and not committed that there is no room,
 * the heap is not full. Their holders may be about to roll back, or be stopped before they could.
 */
static __attribute__((noinline)) void blame_uncommitted(struct heap *heap, uint32_t count,
                                                        const struct shard *own)
{
    /* It is noted if a shard has rolled back since the first look, so that a waiter tries again. */
    static struct lock no_holder;
    struct committed_pages committed = shards_committed_pages(heap, own);
    if (((uint64_t)committed.count + count) * PAGE_BYTES <= heap_limit(heap))
        lock_note_busy(committed.left_out ? committed.left_out : &no_holder);
}

static bool fits(struct heap *heap, uint32_t count, const struct shard *own)
{
    if (likely(heap_bytes_in_use(heap) + count * PAGE_BYTES <= heap_limit(heap)))
        return true;
    blame_uncommitted(heap, count, own);
    return false;
}

bool pages_within_limit(struct heap *heap, uint32_t count)
{
    return fits(heap, count, NULL);
}

uint32_t pages_find(struct shard_tx *tx, struct pagealloc *space, uint32_t count, uint32_t align)
{
    uint32_t from = 0;
    for (uint32_t races = 0, page; (page = pagealloc_find(space, count + align - 1, from));) {
        page = (page + align - 1) & ~(align - 1);
        uint32_t busy_page = page;
        if (shard_tx_lock_pages(tx, space, page, count, &busy_page)) {
            if (pagealloc_all_free(space, page, count))
                return page;
            if (++races % RACES_PER_CHUNK != 0)
                continue;
        }
        from = (uint32_t)round_up(busy_page + 1, CHUNK_PAGES);
    }
    return 0;
}

static void count_pages(struct shard_tx *tx, const struct pagealloc *space, uint32_t change)
{
    _Atomic uint32_t *in_use = &tx->heap->header->mheap.in_use[tx->number];
    undo_store32(tx, in_use, load_relaxed(in_use) + change);
    if (space->id == SPACE_RECORDS)
        undo_store32(tx, &tx->shard->record_pages, tx->shard->record_pages + change);
}

bool pages_take(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count,
                enum limiting limiting)
{
    /* The pages are counted first and the sum is checked afterwards. Of two shards that race for
     * the last room, at least one then sees the other's pages. */
    count_pages(tx, space, count);
    full_fence();
    if (limiting == WITHIN_LIMIT && !fits(tx->heap, 0, tx->shard))
        return false;
    dirty_mark(tx->heap, space, page, count);
    undo_take_pages(tx, space, page, count);
    /* A page that is charged takes its memory at once, so the room is made first. */
    return (resident_make_room(tx) || limiting == PAST_LIMIT) &&
           charge_pages(tx->heap, space, page, count);
}

/* Tells the scavenger to leave these pages alone on its next pass. */
static void note_freed(const struct pagealloc *space, uint32_t page, uint32_t end)
{
    while (page < end) {
        uint32_t stop = min_u32((uint32_t)round_up(page + 1, CHUNK_PAGES), end);
        uint32_t first = page % CHUNK_PAGES / CHUNK_PART_PAGES;
        uint32_t last = (stop - 1) % CHUNK_PAGES / CHUNK_PART_PAGES;
        uint32_t parts = (2U << last) - (1U << first);
        _Atomic uint32_t *word = &pagealloc_arena(space, page)->freed_lately[chunk_in_arena(page)];
        if (~load_relaxed(word) & parts)
            atomic_fetch_or(word, parts);
        page = stop;
    }
}

bool pages_mark_ahead(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t end)
{
    note_freed(space, page, end);
    return resident_add_idle(tx, space, page, end - page);
}

bool pages_free(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count)
{
    if (pagealloc_any_free(space, page, count))
        return heap_damaged(tx->heap, "pages that are being freed are not in use");
    note_freed(space, page, page + count);
    undo_free_pages(tx, space, page, count);
    count_pages(tx, space, -count);
    return true;
}

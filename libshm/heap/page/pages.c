/* Taking and returning runs of pages. */
#include "heap/page/pages.h"

#include "heap/page/charge.h"
#include "heap/page/pagealloc.h"

/* How often a search may find that others took its run first, before it looks higher up. */
enum { RACES_PER_CHUNK = 3 };

bool pages_within_limit(const struct heap *heap, uint32_t count)
{
    return heap_bytes_in_use(heap) + count * PAGE_BYTES <= heap_limit(heap);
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
    if ((limiting == WITHIN_LIMIT && !pages_within_limit(tx->heap, 0)) ||
        !charge_pages(tx->heap, space, page, count))
        return false;
    pagealloc_set_dirty(space, page, count);
    undo_take_pages(tx, space, page, count);
    return true;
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

void pages_mark_ahead(struct pagealloc *space, uint32_t page, uint32_t end)
{
    note_freed(space, page, end);
    pagealloc_set_dirty(space, page, end - page);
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

/* The scavenger's steps. */
#include "heap/scavenge.h"

#include "heap/pagealloc.h"
#include "heap/undo.h"
#include "os/mem.h"

static bool give_back_run(struct heap *heap, bool now_clean)
{
    struct mheap *mheap = &heap->header->mheap;
    if (!mheap_lock(heap))
        return false;
    uint32_t page = 0;
    uint32_t count = (uint32_t)mheap->scavenging_pages;
    struct pagealloc *space =
        pagealloc_locate(heap, mheap->scavenging_offset, mheap->scavenging_pages, &page);
    if (space && count <= CHUNK_PAGES && !pagealloc_any_free(space, page, count)) {
        if (now_clean)
            pagealloc_set_clean(space, page, count);
        undo_free_pages(heap, space, page, count);
    } else if (mheap->scavenging_pages != 0) {
        heap_damaged(heap, "the scavenger's run of pages is impossible");
    }
    undo_store64(heap, &mheap->scavenging_pages, 0);
    mheap_unlock(heap);
    return true;
}

bool scavenge_settle(struct heap *heap)
{
    /* Take the lock even if no run is noted. A dead broker may have cleared the note in a
     * transaction that is yet to be rolled back. */
    return give_back_run(heap, false);
}

/* Takes the next run at or after *page. Returns its length, 0 for none, or -1 without the lock. */
static int take_run(struct heap *heap, struct pagealloc *space, uint32_t *page)
{
    struct mheap *mheap = &heap->header->mheap;
    if (!mheap_lock(heap))
        return -1;
    uint32_t count = mheap->scavenging_pages ? 0 : pagealloc_find_dirty(space, page);
    if (count > 0 && *page < space->first)
        count = heap_damaged(heap, "pages of the header are marked free");
    if (count > 0) {
        undo_take_pages(heap, space, *page, count);
        undo_store64(heap, &mheap->scavenging_offset, pagealloc_offset(space, *page));
        undo_store64(heap, &mheap->scavenging_pages, count);
    }
    mheap_unlock(heap);
    return (int)count;
}

static bool is_idle(const struct heap *heap, const struct pagealloc *space, uint32_t page,
                    uint32_t idle_ticks)
{
    uint32_t *freed_at = &pagealloc_arena(space, page)->freed_at[page % ARENA_PAGES / CHUNK_PAGES];
    return load_relaxed(&heap->header->mheap.tick) - racy_load(freed_at) >= idle_ticks;
}

bool scavenge_chunk(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t idle_ticks)
{
    uint32_t end = page + CHUNK_PAGES;
    if (!is_idle(heap, space, page, idle_ticks))
        return true;
    while (page < end && pagealloc_find_dirty(space, &page) > 0) {
        int count = take_run(heap, space, &page);
        if (count <= 0)
            return count == 0;
        uint64_t offset = pagealloc_offset(space, page);
        uint64_t bytes = (uint64_t)count * PAGE_BYTES;
        bool clean = heap->file_backed ? mem_unused_keep_blocks(heap->fd, offset, bytes)
                                       : mem_unused(heap->fd, offset, bytes);
        if (!give_back_run(heap, clean))
            return false;
        page += (uint32_t)count;
    }
    return true;
}

/* The scavenger's steps. */
#include "heap/scavenge.h"

#include <unistd.h>

#include "heap/charge.h"
#include "heap/memlock.h"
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

static uint32_t pages_per_kernel_page(void)
{
    return max_u32((uint32_t)getpagesize() >> PAGE_SHIFT, 1);
}

/* The first run of free, whole kernel pages in [*page, end), which lies in one chunk. Returns its
 * length, or 0, and moves *page to its start. */
static uint32_t next_run(const struct pagealloc *space, uint32_t *page, uint32_t end)
{
    uint32_t unit = pages_per_kernel_page();
    for (uint32_t count; *page < end && (count = pagealloc_next_free(space, page)) > 0;) {
        uint32_t run_end = min_u32(*page + count, end) / unit * unit;
        uint32_t start = (uint32_t)round_up(*page, unit);
        *page = start < run_end ? start : *page + count;
        if (start < run_end)
            return run_end - start;
    }
    return 0;
}

/* How many leading pages of a free run to return. Clean pages can be resident too: the host may
 * have made a huge page around a dirty one, or a client may have read them (see strays.h). */
static uint32_t pages_to_return(const struct heap *heap, const struct pagealloc *space,
                                uint32_t page, uint32_t count, bool thorough)
{
    uint32_t dirty =
        (uint32_t)round_up(pagealloc_dirty_extent(space, page, count), pages_per_kernel_page());
    /* A reader with no lock may still look at a record that has been freed. Under strict
     * overcommit, reading a punched page could kill it. */
    if (dirty > 0 && space == &heap->records && charge_is_needed(heap))
        return 0;
    bool rest_is_resident = dirty < count && (dirty > 0 || thorough) && !heap->file_backed &&
                            mem_any_ready(heap->fd, pagealloc_offset(space, page + dirty),
                                          (count - dirty) * PAGE_BYTES);
    return rest_is_resident ? count : dirty;
}

/* Takes the first run in [*page, end). Returns its length, 0 for none, or -1 without the lock. */
static int take_run(struct heap *heap, struct pagealloc *space, uint32_t *page, uint32_t end)
{
    struct mheap *mheap = &heap->header->mheap;
    if (!mheap_lock(heap))
        return -1;
    bool may_take = mheap->scavenging_pages == 0 && !memlock_covers(heap, space, *page);
    uint32_t count = may_take ? next_run(space, page, end) : 0;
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

/* Returns what is still free of [page, end). False if the lock could not be had. */
static bool return_pages(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t end)
{
    while (page < end) {
        int count = take_run(heap, space, &page, end);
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

static bool is_idle(const struct heap *heap, const struct pagealloc *space, uint32_t page,
                    uint32_t idle_ticks)
{
    uint32_t *freed_at = &pagealloc_arena(space, page)->freed_at[page % ARENA_PAGES / CHUNK_PAGES];
    return load_relaxed(&heap->header->mheap.tick) - racy_load(freed_at) >= idle_ticks;
}

bool scavenge_chunk(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t idle_ticks)
{
    uint32_t end = page + CHUNK_PAGES;
    if (!is_idle(heap, space, page, idle_ticks) || memlock_covers(heap, space, page))
        return true;
    for (uint32_t count; (count = next_run(space, &page, end)) > 0; page += count) {
        uint32_t wanted = pages_to_return(heap, space, page, count, idle_ticks == 0);
        if (!return_pages(heap, space, page, page + wanted))
            return false;
    }
    return true;
}

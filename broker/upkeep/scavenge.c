/* The scavenger's steps. */
#include "broker/upkeep/scavenge.h"

#include <unistd.h>

#include "heap/page/charge.h"
#include "heap/page/memlock.h"
#include "heap/page/pagealloc.h"
#include "heap/page/shard_tx.h"
#include "os/mem.h"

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

/* Returns what is still free of [page, end). False if its chunk could not be locked. */
static bool return_pages(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t end)
{
    struct shard_tx tx;
    /* Clients try the first shards first, so the last is seldom in anyone's way. */
    if (!shard_tx_begin_in(heap, MHEAP_SHARDS - 1, &tx) && !shard_tx_begin(heap, &tx))
        return false;
    bool locked = shard_tx_lock_pages(&tx, space, page, end - page, NULL);
    bool may_punch = locked && !memlock_covers(heap, space, page);
    for (uint32_t count; may_punch && (count = next_run(space, &page, end)) > 0; page += count) {
        uint64_t offset = pagealloc_offset(space, page);
        uint64_t bytes = (uint64_t)count * PAGE_BYTES;
        if (heap->file_backed ? mem_unused_keep_blocks(heap->fd, offset, bytes)
                              : mem_unused(heap->fd, offset, bytes))
            pagealloc_set_clean(space, page, count);
    }
    return shard_tx_end(&tx, locked);
}

static bool scavenge_range(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t end,
                           enum scavenging effort)
{
    page = max_u32(page, space->first);
    for (uint32_t count; (count = next_run(space, &page, end)) > 0; page += count) {
        uint32_t wanted = pages_to_return(heap, space, page, count, effort == SCAVENGE_ALL);
        if (wanted > 0 && !return_pages(heap, space, page, page + wanted))
            return false;
    }
    return true;
}

bool scavenge_chunk(struct heap *heap, struct pagealloc *space, uint32_t page,
                    enum scavenging effort)
{
    if (page + CHUNK_PAGES <= space->first ||
        memlock_covers(heap, space, max_u32(page, space->first)))
        return true;
    _Atomic uint32_t *word = &pagealloc_arena(space, page)->freed_lately[chunk_in_arena(page)];
    uint32_t recent = effort == SCAVENGE_IDLE && load_relaxed(word) ? atomic_exchange(word, 0) : 0;
    for (uint64_t idle = ~recent; idle;) {
        uint32_t first = (uint32_t)__builtin_ctzll(idle);
        uint32_t end = first + (uint32_t)__builtin_ctzll(~(idle >> first));
        if (!scavenge_range(heap, space, page + first * CHUNK_PART_PAGES,
                            page + end * CHUNK_PART_PAGES, effort))
            return false;
        idle = idle >> end << end;
    }
    return true;
}

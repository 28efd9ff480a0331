/* The scavenger's steps. */
#include "broker/upkeep/scavenge.h"

#include "heap/page/memlock.h"
#include "heap/page/pagealloc.h"
#include "heap/page/punch.h"
#include "os/mem.h"

/* How many leading pages of a free run to return. Clean pages can be resident too: the host may
 * have made a huge page around a dirty one, or a client may have read them (see strays.h). */
static uint32_t pages_to_return(const struct heap *heap, const struct pagealloc *space,
                                uint32_t page, uint32_t count, bool thorough)
{
    uint32_t dirty =
        (uint32_t)round_up(pagealloc_dirty_extent(space, page, count), pages_per_kernel_page());
    if (dirty > 0 && !punch_is_safe(heap, space))
        return 0;
    bool rest_is_resident = dirty < count && (dirty > 0 || thorough) && !heap->file_backed &&
                            mem_any_ready(heap->fd, pagealloc_offset(space, page + dirty),
                                          (count - dirty) * PAGE_BYTES);
    return rest_is_resident ? count : dirty;
}

static bool scavenge_range(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t end,
                           enum scavenging effort)
{
    page = max_u32(page, space->first);
    for (uint32_t count; (count = punch_next_run(space, &page, end)) > 0; page += count) {
        uint32_t wanted = pages_to_return(heap, space, page, count, effort == SCAVENGE_ALL);
        if (wanted > 0 && !punch_pages(heap, space, page, page + wanted))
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

/* The page allocator: a bitmap of taken pages under three levels of summaries (chunk, arena and
 * group), searched for the lowest free run that fits. Since runs are only bits, they split and
 * coalesce by themselves.
 *
 * Whoever changes pages has locked their chunks, and changes `taken` through the undo log. Each
 * change recomputes the summaries above it, so repeating a half-done change repairs them. Searches
 * take no lock, so their results are hints until the chunks are locked. */
#ifndef SHM_HEAP_PAGE_PAGEALLOC_H
#define SHM_HEAP_PAGE_PAGEALLOC_H

#include "heap/base/heap.h"
#include "os/mem.h"

enum {
    GROUP_PAGES = GROUP_ARENAS * ARENA_PAGES,
    PAGES_PER_HUGE_PAGE = HUGE_PAGE_BYTES >> PAGE_SHIFT,
};

/* The pages from `page` up to, and without, `end`. */
struct page_run {
    uint32_t page, end;
};

/* The lengths of the free runs at the start of a range, anywhere in it, and at its end. */
struct summary {
    uint32_t start, max, end;
};

static inline struct summary summary_unpack(uint64_t word, uint32_t pages)
{
    const uint32_t mask = (1U << SUMMARY_BITS) - 1;
    return (struct summary){pages - min_u32((uint32_t)word & mask, pages),
                            pages - min_u32((uint32_t)(word >> SUMMARY_BITS) & mask, pages),
                            pages - min_u32((uint32_t)(word >> 2 * SUMMARY_BITS) & mask, pages)};
}

static inline uint64_t pagealloc_offset(const struct pagealloc *space, uint32_t page)
{
    return space->offset + page * PAGE_BYTES;
}

static inline struct heap_arena *pagealloc_arena(const struct pagealloc *space, uint32_t page)
{
    return &space->arenas[page / ARENA_PAGES];
}

/* The number of a page's chunk within its arena. */
static inline uint32_t chunk_in_arena(uint32_t page)
{
    return page % ARENA_PAGES / CHUNK_PAGES;
}

/* The space that wholly contains `count` pages at `offset`, and the first one's number; or NULL. */
struct pagealloc *pagealloc_locate(struct heap *heap, uint64_t offset, uint64_t count,
                                   uint32_t *page);

/* The first page of the lowest free run of `count` pages that begins at or after `from`, or 0. */
uint32_t pagealloc_find(const struct pagealloc *space, uint32_t count, uint32_t from);

void pagealloc_set_free(struct pagealloc *space, uint32_t page, uint32_t count);
void pagealloc_set_taken(struct pagealloc *space, uint32_t page, uint32_t count);

bool pagealloc_all_free(const struct pagealloc *space, uint32_t page, uint32_t count);
bool pagealloc_any_free(const struct pagealloc *space, uint32_t page, uint32_t count);

/* Dirty bits are not logged: a page that is wrongly dirty is only zeroed or returned needlessly. */
void pagealloc_set_dirty(struct pagealloc *space, uint32_t page, uint32_t count);
void pagealloc_set_clean(struct pagealloc *space, uint32_t page, uint32_t count);
bool pagealloc_all_dirty(const struct pagealloc *space, uint32_t page, uint32_t count);
bool pagealloc_any_dirty(const struct pagealloc *space, uint32_t page, uint32_t count);

/* How many pages of [page, end) are dirty, and how many are both dirty and free. Without the lock
 * the answer is a hint. */
uint32_t pagealloc_count_dirty(const struct pagealloc *space, uint32_t page, uint32_t end);
uint32_t pagealloc_count_idle(const struct pagealloc *space, uint32_t page, uint32_t end);

/* The first clean page of [page, end), and the first dirty one; `end` if there is none. */
uint32_t pagealloc_first_clean(const struct pagealloc *space, uint32_t page, uint32_t end);
uint32_t pagealloc_first_dirty(const struct pagealloc *space, uint32_t page, uint32_t end);

/* How many of the pages there are up to and including the last dirty one. Without the lock the
 * answer is a hint. */
uint32_t pagealloc_dirty_extent(const struct pagealloc *space, uint32_t page, uint32_t count);

/* The first run of free pages at or after *page in that page's chunk. Returns its length, or 0, and
 * moves *page to its start. Without the lock the answer is a hint. */
uint32_t pagealloc_next_free(const struct pagealloc *space, uint32_t *page);

/* No page from here on was ever used. Needs no lock. */
uint32_t pagealloc_high_water(const struct pagealloc *space);

#endif

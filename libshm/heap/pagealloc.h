/* The page allocator: a bitmap of free pages under three levels of summaries (chunk, arena, group),
 * searched for the lowest run that fits. A run is just adjacent set bits, so splitting and
 * coalescing take no work.
 *
 * Callers hold the mheap's lock, and change the bitmap through the undo log. Each change recomputes
 * every summary above it from the bits, so repeating a half-done change repairs them. */
#ifndef SHM_HEAP_PAGEALLOC_H
#define SHM_HEAP_PAGEALLOC_H

#include "heap/heap.h"
#include "os/mem.h"

enum {
    GROUP_PAGES = GROUP_ARENAS * ARENA_PAGES,
    PAGES_PER_HUGE_PAGE = HUGE_PAGE_BYTES >> PAGE_SHIFT,
};

static inline uint64_t pagealloc_offset(const struct pagealloc *space, uint32_t page)
{
    return space->offset + page * PAGE_BYTES;
}

static inline struct heap_arena *pagealloc_arena(const struct pagealloc *space, uint32_t page)
{
    return &space->arenas[page / ARENA_PAGES];
}

/* The space that wholly contains `count` pages at `offset`, and the first one's number; or NULL. */
struct pagealloc *pagealloc_locate(struct heap *heap, uint64_t offset, uint64_t count,
                                   uint32_t *page);

/* The first page of the lowest free run of `count` pages, or 0. */
uint32_t pagealloc_find(const struct pagealloc *space, uint32_t count);

void pagealloc_set_free(struct pagealloc *space, uint32_t page, uint32_t count);
void pagealloc_set_taken(struct pagealloc *space, uint32_t page, uint32_t count);

bool pagealloc_all_free(const struct pagealloc *space, uint32_t page, uint32_t count);
bool pagealloc_any_free(const struct pagealloc *space, uint32_t page, uint32_t count);

/* Dirty bits are not logged: a page that is wrongly dirty is only zeroed or returned needlessly. */
void pagealloc_set_dirty(struct pagealloc *space, uint32_t page, uint32_t count);
void pagealloc_set_clean(struct pagealloc *space, uint32_t page, uint32_t count);
bool pagealloc_all_dirty(const struct pagealloc *space, uint32_t page, uint32_t count);
bool pagealloc_any_dirty(const struct pagealloc *space, uint32_t page, uint32_t count);

/* How many of the pages there are up to and including the last dirty one. Without the lock the
 * answer is a hint. */
uint32_t pagealloc_dirty_extent(const struct pagealloc *space, uint32_t page, uint32_t count);

/* The first run of free pages at or after *page in that page's chunk. Returns its length, or 0, and
 * moves *page to its start. Without the lock the answer is a hint. */
uint32_t pagealloc_next_free(const struct pagealloc *space, uint32_t *page);

/* No page from here on was ever used. Needs no lock. */
uint32_t pagealloc_high_water(const struct pagealloc *space);

#endif

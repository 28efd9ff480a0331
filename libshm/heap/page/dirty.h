/* An upper bound on the number of dirty pages, which two loads give.
 *
 * Whoever makes pages dirty sets their bits, and then adds them to mheap.dirtied, which only rises.
 * A recount reads that total, counts the bits, and stores the difference as mheap.dirty_base. Pages
 * are made clean without any counting, so the bound drifts up until the next recount.
 *
 * Each recount is right for all time, so it needs no lock, and one that is stored late does no
 * harm. A process that is killed between setting bits and adding them has their chunks locked, and
 * whoever repairs its shard spoils the bound first. */
#ifndef SHM_HEAP_PAGE_DIRTY_H
#define SHM_HEAP_PAGE_DIRTY_H

#include "heap/page/pagealloc.h"

static inline uint64_t dirty_bound(const struct heap *heap)
{
    const struct mheap *mheap = &heap->header->mheap;
    return atomic_load(&mheap->dirty_base) + atomic_load(&mheap->dirtied);
}

/* Makes pages dirty. The caller has locked their chunks. */
void dirty_mark(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count);

/* Counts the dirty pages, less `excused` of them, and makes that the bound. Returns the count. */
uint64_t dirty_recount(struct heap *heap, uint64_t excused);

/* Puts the bound above any limit, until the next recount. */
void dirty_spoil(struct heap *heap);

#endif

/* Taking and returning runs of pages: the limit, the opening of arenas, and the count of pages in
 * use. Callers hold the mheap's lock, and roll back after a failure. */
#ifndef SHM_HEAP_PAGES_H
#define SHM_HEAP_PAGES_H

#include "heap/heap.h"

bool pages_within_limit(const struct heap *heap, uint32_t count);

/* Opens whole arenas to cover the pages below `wanted`, or as many as exist. Every process has the
 * whole file mapped already, so none needs to be told. False if the host has no room for their
 * tables. */
bool pages_open(struct heap *heap, struct pagealloc *space, uint64_t wanted);

/* The lowest free run that starts at a multiple of `align` pages, opening arenas if need be.
 * Returns its first page, or 0 if the space has no room. */
uint32_t pages_find(struct heap *heap, struct pagealloc *space, uint32_t count, uint32_t align);

/* True if these very pages are free, opening arenas if need be. */
bool pages_available_at(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count);

/* Takes free pages, and marks them dirty. False if the host has no room for them. */
bool pages_take(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count);

/* False, with the damage reported, unless all the pages are in use. */
bool pages_free(struct heap *heap, uint64_t offset, uint32_t count);

#endif

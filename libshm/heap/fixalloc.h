/* fixalloc: the allocator of the allocator's own records.
 *
 * A page of the record space holds records of one kind and size. Pages with room are on a free
 * list, and an empty page goes back to the page allocator, where the scavenger finds it. A free
 * record is never written to. Callers hold the mheap's lock, and roll back after a failure. */
#ifndef SHM_HEAP_FIXALLOC_H
#define SHM_HEAP_FIXALLOC_H

#include "heap/heap.h"

/* A zeroed record of at most RECORD_MAX_BYTES, or 0 at the limit. */
uint32_t fixalloc_alloc(struct heap *heap, enum record_kind kind, size_t bytes);

/* A zeroed page of holds. It may take the heap past its limit, because receiving an object needs a
 * hold, and a consumer must be able to drain a full heap. */
uint32_t fixalloc_alloc_holds(struct heap *heap, uint32_t client);

/* Pages for the root table. The caller zeroes them, outside the lock. */
uint32_t fixalloc_alloc_root_table(struct heap *heap, uint32_t pages);

/* Frees any of the above. False, with the damage reported, if it is not allocated. */
bool fixalloc_free(struct heap *heap, uint32_t record);

/* The rest need no lock. */

static inline uint64_t record_offset(const struct heap *heap, uint32_t record)
{
    return heap->records.offset + ((uint64_t)record << RECORD_UNIT_SHIFT);
}

static inline uint32_t record_at_offset(const struct heap *heap, uint64_t offset)
{
    return (uint32_t)((offset - heap->records.offset) >> RECORD_UNIT_SHIFT);
}

/* True if `bytes` at `offset` could be a record. */
static inline bool record_in_bounds(const struct heap *heap, uint64_t offset, uint64_t bytes)
{
    uint64_t within = offset - heap->records.offset;
    uint64_t opened = pagealloc_opened(&heap->records) * PAGE_BYTES;
    return within >= PAGE_BYTES && within < opened && bytes <= opened - within &&
           within % RECORD_UNIT == 0;
}

/* The address of a record, or NULL if `bytes` there would be out of bounds. */
static inline void *record_at(const struct heap *heap, uint32_t record, uint64_t bytes)
{
    uint64_t offset = record_offset(heap, record);
    return record_in_bounds(heap, offset, bytes) ? heap->base + offset : NULL;
}

static inline struct record_page *record_page_of(const struct heap *heap, uint32_t record)
{
    return &heap->record_pages[record / RECORDS_PER_PAGE];
}

/* The size of the record that begins at `record`, or 0 unless it is allocated and of this kind.
 * `kind` must not be one that takes whole pages. Without the lock the answer may be stale. */
uint32_t record_size(const struct heap *heap, uint32_t record, enum record_kind kind);

/* The first page at or after `page` that holds records of this kind, or 0. */
uint32_t record_next_page(const struct heap *heap, enum record_kind kind, uint32_t page);

/* Zeroes a record, in a way that a reader with no lock may race with. */
void record_clear(void *record, size_t bytes);

#endif

/* fixalloc: the allocator of the allocator's own records.
 *
 * A page of the record space holds records of one kind and size, and belongs to one shard. Pages
 * with room are on that shard's free list, and an empty page goes back to the page allocator, where
 * the scavenger finds it. A free record is never written to. Holds and the cells of tables take
 * whole pages, which belong to no shard. The caller rolls back after a failure. */
#ifndef SHM_HEAP_PAGE_FIXALLOC_H
#define SHM_HEAP_PAGE_FIXALLOC_H

#include "heap/page/pages.h"

/* A zeroed record of at most RECORD_MAX_BYTES, or 0 if there is no room. */
uint32_t fixalloc_alloc(struct shard_tx *tx, enum record_kind kind, size_t bytes,
                        enum limiting limiting);

/* Frees a record of the shard that `tx` has. False, with the damage reported, if it is none. */
bool fixalloc_free(struct shard_tx *tx, uint32_t record);

/* Begins a shard_tx in the shard of a record. False if that shard is busy, or if the record is
 * not one of this kind. Otherwise the record stays as it is until the shard_tx ends. */
bool fixalloc_begin_with(struct heap *heap, uint32_t record, enum record_kind kind,
                         struct shard_tx *tx);

/* These two may exceed the limit. A consumer must be able to take holds to drain a full heap, and
 * a table that is frozen must be replaced before anything can be removed from it. A page of holds
 * is zeroed. The caller zeroes the cells, after the shard_tx. */
uint32_t fixalloc_alloc_holds(struct shard_tx *tx, uint32_t client);
uint32_t fixalloc_alloc_cells(struct shard_tx *tx, uint32_t pages);

/* Frees a page of holds or a run of cells in a shard_tx of its own, if `is_garbage` says so
 * once the pages are locked. False if they could not be locked. */
bool fixalloc_free_pages(struct heap *heap, uint32_t record, enum record_kind kind,
                         bool (*is_garbage)(const struct heap *heap, uint32_t record));

/* Frees the empty pages that were kept because their chunks were busy. */
void fixalloc_free_empty_pages(struct heap *heap);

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
static ALWAYS_INLINE bool record_in_bounds(const struct heap *heap, uint64_t offset, uint64_t bytes)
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

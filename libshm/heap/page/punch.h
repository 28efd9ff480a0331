/* Giving free pages back to the kernel.
 *
 * A run is punched with its chunk locked, and then marked clean. If the process is killed in
 * between, or its kernel cannot punch holes, the run just stays dirty.
 *
 * A kernel page may hold several of the heap's. Runs are always whole kernel pages, so a free page
 * stays dirty until those that share its kernel page are free too. Each range here lies in one
 * chunk. */
#ifndef SHM_HEAP_PAGE_PUNCH_H
#define SHM_HEAP_PAGE_PUNCH_H

#include "heap/page/charge.h"
#include "heap/page/pagealloc.h"
#include "heap/page/shard_tx.h"

/* A reader with no lock may still look at a record that has been freed. Under strict overcommit,
 * reading a punched page could kill it. */
static inline bool punch_is_safe(const struct heap *heap, const struct pagealloc *space)
{
    return space != &heap->records || !charge_is_needed(heap);
}

uint32_t pages_per_kernel_page(void);

/* The first run of free, whole kernel pages in [*page, end). Returns its length, or 0, and moves
 * *page to its start. */
uint32_t punch_next_run(const struct pagealloc *space, uint32_t *page, uint32_t end);

/* Punches what is free of [page, end), whose chunk the caller has locked, unless a client has
 * locked that memory. Returns how many dirty pages it made clean. */
uint32_t punch_locked_pages(struct heap *heap, struct pagealloc *space, uint32_t page,
                            uint32_t end);

/* Begins a shard_tx that has locked the chunk of `page`. False if that is busy. */
bool punch_begin(struct heap *heap, const struct pagealloc *space, uint32_t page,
                 struct shard_tx *tx);

/* Does both. False if the chunk is busy. */
bool punch_pages(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t end);

#endif

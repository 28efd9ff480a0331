/* The scavenger's steps: giving free pages back to the kernel. Only the broker runs them.
 *
 * A run is taken out of the free bitmap and noted in the header, punched with no lock held, and
 * then freed again as clean. A successor that finds the note frees the run as it is, still dirty.
 * So does a broker whose kernel cannot punch holes.
 *
 * A kernel page may hold several of the heap's. Runs are always whole kernel pages, so a free page
 * stays dirty until those that share its kernel page are free too. */
#ifndef SHM_HEAP_SCAVENGE_H
#define SHM_HEAP_SCAVENGE_H

#include "heap/heap.h"

/* Frees a run that an earlier step left taken. False if the lock could not be had. */
bool scavenge_settle(struct heap *heap);

/* Returns the free pages of the chunk that starts at `page`, unless one was freed there within the
 * last `idle_ticks`. With 0 it also looks for clean pages that are resident. False if the lock
 * could not be had. */
bool scavenge_chunk(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t idle_ticks);

#endif

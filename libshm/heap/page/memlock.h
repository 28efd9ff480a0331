/* Prefaulting and locking a heap up to its limit, for programs that cannot afford a page fault.
 *
 * Pages are handed out lowest first, so it is the start of each page space that is locked. A kernel
 * lock does not stop a punch. So a client that locks also writes its id in the table of lockers,
 * and the scavenger spares those pages while any such client is attached. An entry needs no
 * clearing: it ceases to count when its client detaches or is found dead. */
#ifndef SHM_HEAP_PAGE_MEMLOCK_H
#define SHM_HEAP_PAGE_MEMLOCK_H

#include "heap/base/heap.h"

/* As shm_lock_memory, for a process that has joined. */
int memlock_heap(struct heap *heap);

/* True if an attached client has locked the heap. */
bool memlock_is_held(const struct heap *heap);

/* True if the scavenger must leave this page alone. The answer is the same for a whole chunk. */
bool memlock_covers(const struct heap *heap, const struct pagealloc *space, uint32_t page);

#endif

/* Locks that outlive their holders.
 *
 * A lock's word names the client that holds it. A waiter asks the kernel whether that client is
 * alive, and takes the lock over if it is dead. So whoever takes a lock first repairs what a dead
 * holder may have left. The mheap rolls back its undo log, and the roots free any record that was
 * allocated but not published. The mcentrals and the reaper need no repair, since each of their
 * steps is one store.
 *
 * Locks are taken in the order of lock_rank. Sanitizer builds check that. */
#ifndef SHM_HEAP_LOCK_H
#define SHM_HEAP_LOCK_H

#include "heap/heap.h"

enum lock_rank { RANK_REAPER, RANK_ROOTS, RANK_MCENTRAL, RANK_MHEAP };

/* False if a live holder keeps the lock for longer than heap->patience_ms. Clients wait for ever,
 * so only the broker sees it fail. */
bool lock_acquire(struct heap *heap, struct lock *lock);
void lock_release(struct heap *heap, struct lock *lock);

/* The client id of the holder, or 0. */
static inline uint32_t lock_holder(const struct lock *lock)
{
    return load_acquire(&lock->word) & ~LOCK_CONTENDED;
}

#endif

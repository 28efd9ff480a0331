/* Locks that outlive their holders.
 *
 * The word names the holding client. A waiter asks the kernel whether that client lives, and takes
 * the lock from a dead one. Every user of a lock therefore begins by finishing what a dead holder
 * may have left: the mheap rolls back its log, the roots settle their records in doubt, and the
 * mcentrals and the reaper have nothing to do, since each of their steps is one store.
 *
 * Locks are taken in the order of lock_rank. Sanitizer builds check that. */
#ifndef SHM_HEAP_LOCK_H
#define SHM_HEAP_LOCK_H

#include "heap/heap.h"

enum lock_rank { RANK_REAPER, RANK_ROOTS, RANK_MCENTRAL, RANK_MHEAP };

/* False if a live holder outlasts heap->patience_ms. So it cannot fail for a client. */
bool lock_acquire(struct heap *heap, struct lock *lock);
void lock_release(struct heap *heap, struct lock *lock);

/* The client id of the holder, or 0. */
static inline uint32_t lock_holder(const struct lock *lock)
{
    return load_acquire(&lock->word) & ~LOCK_CONTENDED;
}

#endif

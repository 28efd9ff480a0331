/* Locks that no thread has to wait for, and that outlive their holders.
 *
 * A lock cannot be taken from a holder who is only stopped, so every operation just tries its
 * locks. If one is busy, the operation uses another shard, span or chunk, or leaves its work in a
 * state in which the next sweep finds it. Nothing sleeps while it holds a lock, so there is no
 * order of locks to keep.
 *
 * A caller that cannot do without what was skipped, because the heap is full or it is the broker,
 * repeats the whole operation:
 *
 *     do
 *         lock_forget_busy();
 *     while (!operation(heap) && lock_outwait(heap));
 *
 * The word names the holding client, and the lock is taken over once that client is known to be
 * dead. The next holder of a shard then rolls back its log. The other locks need no repair, since
 * each step under them is one store or can be repeated. */
#ifndef SHM_HEAP_BASE_LOCK_H
#define SHM_HEAP_BASE_LOCK_H

#include "heap/base/heap.h"

/* Takes the lock if it is free or its holder has been retired. It does not spin. */
bool lock_try(struct heap *heap, struct lock *lock);

/* The same, but it first spins for about as long as a running holder needs. */
bool lock_acquire(struct heap *heap, struct lock *lock);

void lock_release(struct lock *lock);

/* How many times to pause for a running holder. It comes to a few microseconds. */
enum { LOCK_SPINS = 100 };

/* Each thread remembers the latest lock that it found busy, much as it does errno. A failed
 * lock_acquire notes its lock, and lock_try does not. */
void lock_note_busy(struct lock *lock);
void lock_forget_busy(void);
const struct lock *lock_busy(void);

/* Sleeps until the lock that was noted has changed hands or its holder has died. False if none was
 * noted, or if this process has now seen the same holder keep it for heap->patience_ms. A wait
 * watches all the other locks too. So a stopped holder costs a process at most one wait, however
 * many locks it has, and holders that are stopped at the same time share that wait. */
bool lock_outwait(struct heap *heap);

/* The client id of the holder, or 0. */
static inline uint32_t lock_holder(const struct lock *lock)
{
    return load_acquire(&lock->word) & ~LOCK_CONTENDED;
}

/* True if the holder has been retired, so that lock_try would take the lock over. */
bool lock_is_abandoned(const struct heap *heap, const struct lock *lock);

#endif

/* The queue of threads that wait for memory.
 *
 * Without it, threads that run would take whatever a collection frees before a sleeping waiter
 * could. A waiter draws a ticket and says how many pages it wants. Any thread that is about to take
 * memory then leaves that much for each waiter that is ahead of it, or else waits too.
 *
 * The queue is only a hint. A dead waiter's ticket does not count, and a waiter that shows no sign
 * of life loses its ticket until it runs again. So a stopped one delays the others only briefly,
 * and only while there is no room for both. */
#ifndef SHM_HEAP_PAGE_MEMORY_QUEUE_H
#define SHM_HEAP_PAGE_MEMORY_QUEUE_H

#include "heap/base/heap.h"

/* A waiter's private state. */
struct waiting {
    struct heap *heap;
    uint32_t thread;
    uint32_t ticket;
    uint32_t pulse;                  /* its own, as of the latest memory_queue_stay */
    uint32_t watched, watched_pulse; /* the first waiter, and its pulse when last seen */
    uint32_t still_naps;             /* for which that pulse has not changed */
};

bool memory_queue_blocks_slowly(struct heap *heap, uint32_t thread, uint32_t pages);

/* True if taking `pages` would leave too little for the waiters that are ahead of `thread`. */
static inline bool memory_queue_blocks(struct heap *heap, uint32_t thread, uint32_t pages)
{
    return unlikely(load_relaxed(&heap->header->queue.occupied)) &&
           memory_queue_blocks_slowly(heap, thread, pages);
}

void memory_queue_join(struct waiting *waiting, struct heap *heap, uint32_t thread, uint32_t pages);

/* Shows that the waiter is running. It must do so before each look at memory_queue_blocks. */
void memory_queue_stay(struct waiting *waiting);

/* Sleeps until the waiter may have become the first, or for a short while. */
void memory_queue_nap(struct waiting *waiting);

/* Gives up the ticket and wakes the next waiter. `served` says that it got its memory. */
void memory_queue_leave(struct waiting *waiting, bool served);

#endif

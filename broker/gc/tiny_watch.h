/* Which tiny objects with finalizers a cycle has reached.
 *
 * The objects of a tiny block share one colour, which cannot tell a dead one from its live
 * neighbours. So before a cycle begins, the broker lists the tiny objects that have finalizers. The
 * marker ticks off those that it reaches, and the barrier notes those that it shades. A finalizer
 * that is not listed, because it is newer than the cycle or the broker is, goes by its block's
 * colour. That only leaves it to the next cycle. */
#ifndef SHM_BROKER_GC_TINY_WATCH_H
#define SHM_BROKER_GC_TINY_WATCH_H

#include <shm/shm.h>

#include "heap/base/heap.h"

struct tiny_watch {
    struct watched *objects; /* sorted by ref */
    size_t count, room;
    size_t reached;
    bool settled;
};

/* It must come before the barrier is turned on, so that every barrier finds these finalizers. */
void tiny_watch_begin(struct tiny_watch *watch, struct heap *heap);
void tiny_watch_end(struct tiny_watch *watch);

void tiny_watch_reach(struct tiny_watch *watch, shm_ref ref);

/* Counts as reached what clients have touched during the cycle. Call it once they can no longer
 * reach a white object, and before the broker changes any finalizer. Later calls do nothing. */
void tiny_watch_settle(struct tiny_watch *watch, struct heap *heap);

/* True for a listed object that has not been reached. */
bool tiny_watch_missed(const struct tiny_watch *watch, shm_ref ref);

#endif

/* Reaping: taking back what dead clients owned. Their manual objects stay. */
#ifndef SHM_HEAP_REAP_H
#define SHM_HEAP_REAP_H

#include "heap/base/heap.h"

/* Repairs abandoned locks, and releases every span, region, page of holds and thread slot whose
 * client is no longer attached. Anyone may run it, and be killed doing so. False if it was held up
 * by a lock and must be run again. */
bool reap_orphans(struct heap *heap);

/* Asks after a few of the clients that have a cache, from thread slot `*cursor` on, and moves the
 * cursor past them. It then reaps, if the dead have enough cached to be worth the walk. */
void reap_some_dead(struct heap *heap, uint32_t *cursor);

/* Takes the broker's client slot and thread slot, with a lease on `lease_fd`. Returns the id, or 0
 * with the error set, which is EBUSY while another broker lives. */
uint32_t reap_last_broker(struct heap *heap, int lease_fd);

#endif

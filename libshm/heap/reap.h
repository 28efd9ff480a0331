/* Reaping: taking back what dead clients owned. Their manual objects stay. */
#ifndef SHM_HEAP_REAP_H
#define SHM_HEAP_REAP_H

#include "heap/heap.h"

/* Repairs abandoned locks, and releases every span, region, page of holds and thread slot whose
 * client is no longer attached. Anyone may run it, and be killed doing so. False if it was held up
 * by a lock and must be run again. */
bool reap_orphans(struct heap *heap);

#endif

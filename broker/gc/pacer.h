/* The pacer: decides when a collection is due. */
#ifndef SHM_BROKER_GC_PACER_H
#define SHM_BROKER_GC_PACER_H

#include "heap/base/heap.h"

struct pacer {
    /* How long the collector has worked on the latest cycle. The caller adds each step's time, so
     * that a wait for a section does not count. */
    uint64_t busy_ns;
    uint64_t deaths;        /* counters.clients_reaped when that cycle began */
    uint64_t began;         /* when it began */
    uint64_t recent_growth; /* the rate of growth before that, in bytes per SHORTEST_INTERVAL */
    uint64_t ended;         /* when it ended, or 0 until the first look afterwards */
    uint64_t dropped_since; /* when a drop was first seen after that, or 0 */
};

/* Call it only between cycles, with the time of clock_now. It also updates gc.trigger and
 * gc.bulky_allowance. If it returns true, the caller must start a cycle. */
bool pacer_cycle_is_due(struct pacer *pacer, struct heap *heap, uint64_t now);

#endif

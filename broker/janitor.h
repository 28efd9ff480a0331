/* The janitor: rounds of reaping, sweeping and scavenging that need no notification, so they make
 * up for every lost one. A trim is a round that does not wait for pages to have been idle. */
#ifndef SHM_BROKER_JANITOR_H
#define SHM_BROKER_JANITOR_H

#include "broker/step.h"
#include "heap/heap.h"

enum chore {
    CHORE_NONE,
    CHORE_REAP,
    CHORE_SWEEP,
    CHORE_SCAVENGE_OBJECTS,
    CHORE_SCAVENGE_RECORDS,
    CHORE_CONSOLIDATE,
};

struct janitor {
    struct heap *heap;
    enum chore chore;
    uint32_t cursor;     /* the next span, page or huge page */
    uint32_t idle_ticks; /* how long a chunk must have been left alone */
    uint64_t trim;       /* the request that this round answers, or 0 */
    uint64_t busy_ns;    /* spent on this round */
    uint64_t next_round;
};

/* `janitor` starts as zeroes with the heap filled in. */
enum step janitor_step(struct janitor *janitor);

#endif

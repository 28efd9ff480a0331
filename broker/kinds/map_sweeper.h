/* Drops the dead entries of maps that no one writes to: those that have expired, and those that a
 * killed shm_map_clear has left. */
#ifndef SHM_BROKER_KINDS_MAP_SWEEPER_H
#define SHM_BROKER_KINDS_MAP_SWEEPER_H

#include "broker/common/step.h"
#include "map/expiry.h"

/* All zero is ready to use. */
struct map_sweeper {
    uint64_t next_round;    /* by clock_now */
    uint64_t rest_ns;       /* before this round */
    uint64_t busy_ns, work; /* in this round */
    uint32_t span, slot;    /* of the map that is being swept, or where the search goes on */
    struct map_sweep sweep;
    uint32_t generation; /* the map's, when its sweep began */
};

/* It must run on the collector's thread, which keeps the map from being freed during a step. */
enum step map_sweeper_step(struct map_sweeper *sweeper, struct heap *heap);

#endif

/* The reclaimer runs rounds of reaping, sweeping and scavenging on a timer, so the work gets done
 * even if a client dies before it can notify the broker. A trim is a round that does not wait for
 * pages to have been idle. The scavenger has a timer of its own, since its passes are cheap and
 * their interval is what defines an idle page. */
#ifndef SHM_BROKER_UPKEEP_RECLAIM_H
#define SHM_BROKER_UPKEEP_RECLAIM_H

#include "broker/common/step.h"
#include "broker/upkeep/scavenge.h"

enum reclaim_stage {
    RECLAIM_NONE,
    RECLAIM_REAP,
    RECLAIM_SWEEP,
    RECLAIM_SWEEP_RECORDS,
    RECLAIM_SCAVENGE_OBJECTS,
    RECLAIM_SCAVENGE_RECORDS,
    RECLAIM_CONSOLIDATE,
};

struct reclaimer {
    struct heap *heap;
    enum reclaim_stage stage;
    uint32_t cursor;        /* the next span, page or huge page */
    bool sweeps, scavenges; /* what this round does */
    enum scavenging effort;
    uint64_t trim;    /* the request that this round answers, or 0 */
    uint64_t busy_ns; /* spent on this round */
    uint64_t next_sweep, next_scavenge;
    bool saw_strays;      /* since this round began, so that another is due at once */
    uint64_t watch_until; /* until when more stray pages are expected */
};

/* `reclaimer` starts as zeroes with the heap filled in. */
enum step reclaim_step(struct reclaimer *reclaimer);

#endif

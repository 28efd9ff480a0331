/* The pacer: decides when a collection is due. */
#ifndef SHM_BROKER_GC_PACER_H
#define SHM_BROKER_GC_PACER_H

#include "heap/heap.h"

struct pacer {
    uint64_t began, ended; /* the last cycle */
    uint64_t deaths;       /* counters.clients_reaped when it began */
    uint64_t allocated;    /* gc.allocated at the last look */
    uint64_t quiet_since;  /* when that last changed */
};

/* Call it only between cycles. It also updates gc.trigger. If it returns true, the caller must
 * start a cycle. */
bool pacer_cycle_is_due(struct pacer *pacer, struct heap *heap);

#endif

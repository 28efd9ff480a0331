/* The collector's driver. A cycle is a sequence of stages. Shared memory records only its phase,
 * so after a kill the next broker goes back to the first stage of that phase. */
#ifndef SHM_BROKER_GC_COLLECTOR_H
#define SHM_BROKER_GC_COLLECTOR_H

#include "broker/common/step.h"
#include "broker/gc/mark.h"

enum collector_stage {
    STAGE_IDLE,
    STAGE_BEGIN,
    STAGE_AWAIT_BARRIER,   /* GC_PREPARE: until every store runs the barrier */
    STAGE_AWAIT_BORROWERS, /* until no one has a reference borrowed before then */
    STAGE_ROOTS,           /* GC_MARK */
    STAGE_RESCAN,          /* only if the last broker died while marking */
    STAGE_MARK,
    STAGE_FIND_FINALIZERS,
    STAGE_ROOT_FINALIZERS,
    STAGE_MARK_FINALIZED, /* goes back one stage if it or the last marked anything */
    STAGE_SWEEP,          /* GC_SWEEP */
};

struct collector {
    struct heap *heap;
    enum collector_stage stage;
    struct marker marker;
    uint64_t epoch;  /* sections older than this are awaited; 0 outside a wait */
    uint32_t cursor; /* the next span to rescan or sweep */
    bool must_rescan;
    bool finalizers_waiting;
    uint64_t marked_before; /* objects, when STAGE_ROOT_FINALIZERS last began */
    uint64_t mark_began;
};

void collector_init(struct collector *collector, struct heap *heap);
void collector_destroy(struct collector *collector);

/* Begins a cycle at the next step, unless one is under way. */
void collector_start(struct collector *collector);

enum step collector_step(struct collector *collector);

#endif

/* The collector's driver. A cycle is a sequence of stages. Shared memory records only its phase,
 * so after a kill the next broker goes back to the first stage of that phase. */
#ifndef SHM_BROKER_GC_COLLECTOR_H
#define SHM_BROKER_GC_COLLECTOR_H

#include "broker/common/step.h"
#include "broker/gc/expiry.h"
#include "broker/gc/finalizers.h"
#include "broker/gc/mark.h"
#include "broker/kinds/jobs.h"

enum collector_stage {
    STAGE_IDLE,
    STAGE_BEGIN,
    STAGE_ROOTS,          /* GC_MARK: hazards, holds and named roots */
    STAGE_AWAIT_SECTIONS, /* until no one has a reference that was borrowed before then */
    STAGE_RESCAN,         /* only in a successor */
    STAGE_MARK,
    STAGE_FIND_FINALIZERS,
    STAGE_MARK_FINALIZED,
    STAGE_AUDIT,
    STAGE_DROP_SPECIALS,
    STAGE_SWEEP, /* GC_SWEEP */
};

struct collector {
    struct heap *heap;
    enum collector_stage stage;
    struct marker marker;
    struct kind_audits audits;
    uint32_t cursor; /* the next span to rescan or sweep */
    bool must_rescan;
    struct backlog backlog;
    struct expiry_memo expiries;
    uint64_t mark_began;
    uint64_t bulky_bytes; /* the part of gc.bulky_pending that is older than this cycle */
};

void collector_init(struct collector *collector, struct heap *heap);
void collector_destroy(struct collector *collector);

/* Begins a cycle at the next step, unless one is under way. */
void collector_start(struct collector *collector);

enum step collector_step(struct collector *collector);

/* True if finalizers may be waiting for room in their channels, and no cycle is in the way. */
bool collector_has_backlog(const struct collector *collector);

#endif

/* The work that the broker does for each kind of object. The collector and the upkeep thread know
 * of it only through this file. A job keeps its place in private memory, and a successor begins it
 * again. */
#ifndef SHM_BROKER_KINDS_JOBS_H
#define SHM_BROKER_KINDS_JOBS_H

#include "broker/common/step.h"
#include "broker/kinds/map_audit.h"
#include "broker/kinds/map_sweeper.h"

/* An audit frees what garbage or a dead thread has left. It comes after the marking of each cycle,
 * and before the sweep. This is zeroed for each cycle. */
struct kind_audits {
    struct map_audit maps;
};

/* Does a few milliseconds of the audits. True once all are over. */
bool kind_audits_step(struct kind_audits *audits, struct heap *heap);

/* A chore runs by the clock, between the collector's steps. All zero is ready to use. */
struct kind_chores {
    struct map_sweeper maps;
};

enum step kind_chores_step(struct kind_chores *chores, struct heap *heap);

#endif

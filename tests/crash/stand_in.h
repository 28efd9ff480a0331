/* A broker without a thread: it takes the broker's slot in a heap and runs the steward's jobs as
 * plain calls, so that it can be traced, or paused in any stage of a collection. */
#ifndef TESTS_CRASH_STAND_IN_H
#define TESTS_CRASH_STAND_IN_H

#include "broker/collector.h"

void stand_in_begin(struct heap *heap);

/* Collects, beginning a cycle if none is under way, until `stage` is next. */
void stand_in_collect_until(enum collector_stage stage);

/* Unless another process is the broker: does all of a broker's jobs, with two cycles of collection,
 * as far as a stopped client allows. */
void stand_in_do_chores(struct heap *heap);

/* Ends the cycle under way and gives up the slot. It does nothing without a stand_in_begin. */
void stand_in_end(void);

#endif

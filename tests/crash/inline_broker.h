/* A broker without a thread: it takes the broker's slot in a heap and runs the upkeep's jobs as
 * plain calls, so that it can be traced, or paused in any stage of a collection. */
#ifndef TESTS_CRASH_INLINE_BROKER_H
#define TESTS_CRASH_INLINE_BROKER_H

#include "broker/gc/collector.h"

void inline_broker_begin(struct heap *heap);

/* Collects, beginning a cycle if none is under way, until `stage` is next. */
void inline_broker_collect_until(enum collector_stage stage);

/* Begins, unless this process has already. False if another process is the broker. */
bool inline_broker_take_office(struct heap *heap);

/* Ends the cycle under way, if there is one. */
void inline_broker_finish_cycle(void);

/* Reaps, sweeps and scavenges. */
void inline_broker_trim(void);

/* Does all of a broker's jobs, with two cycles of collection, as far as open sections allow. */
void inline_broker_do_upkeep(void);

/* Ends the cycle under way and gives up the slot. It does nothing without a inline_broker_begin. */
void inline_broker_end(void);

#endif

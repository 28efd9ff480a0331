/* A crew of workers that run one workload side by side, and the clock that times them.
 *
 * Workers are processes if the allocator is shared and threads if not; a lone worker is the
 * program itself. All of them warm up until one moment and are then timed until another. */
#ifndef BENCH_CREW_H
#define BENCH_CREW_H

#include "tools/bench/harness/harness.h"

#include <stdbool.h>

/* The options of every command that uses a crew. `steps`, if not 0, replaces both durations with
 * a count, which suits callgrind. */
#define CREW_OPTIONS "warm_ms=100 ms=1000 steps=0"

struct worker {
    _Alignas(APART) unsigned index;
    uint64_t random; /* seeded by the index */
    void *context;
    struct crew *crew;
    bool timing; /* the warm-up is over */
    uint64_t steps, started_ns, ended_ns;
};

/* Runs `body` in each of `count` workers, and answers with ns, the time of a step as one worker
 * sees it, and steps_per_second, of them all. `context` must be in shared_memory if written. */
void crew_run(unsigned count, void (*body)(struct worker *), void *context);

/* Waits until every worker is prepared. */
void worker_start(struct worker *worker);

/* Counts the steps just made, and says whether to make more. */
bool worker_continues(struct worker *worker, uint64_t steps);

/* Waits until every worker has stopped, so that one's tidying up does not delay another's steps. */
void worker_finish(struct worker *worker);

#endif

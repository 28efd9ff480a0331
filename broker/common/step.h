/* The upkeep thread works in steps of a few milliseconds at most, so that no job starves
 * another. */
#ifndef SHM_BROKER_COMMON_STEP_H
#define SHM_BROKER_COMMON_STEP_H

#include "os/arithmetic.h"
#include "os/clock.h"

enum step {
    STEP_IDLE,    /* there is nothing to do */
    STEP_HELD_UP, /* a client's section or lock is in the way; try again soon */
    STEP_WORKED,
};

/* A periodic job rests for `factor` times as long as its last round took, within these bounds. */
struct rest {
    uint64_t factor, least_ns, most_ns;
};

static inline uint64_t rest_after(struct rest rest, uint64_t busy_ns)
{
    return min_u64(max_u64(rest.factor * busy_ns, rest.least_ns), rest.most_ns);
}

/* A job that looks for work and finds little rests by this factor. Several such jobs together then
 * keep an idle broker under a hundredth of a core. */
enum { IDLE_REST_FACTOR = 400 };

/* The processor time that this thread has used. So large a factor must multiply this, because by
 * the clock a wait for a processor would count as work. */
static inline uint64_t busy_clock(void)
{
    return clock_read(CLOCK_THREAD_CPUTIME_ID);
}

#endif

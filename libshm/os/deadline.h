/* Deadlines for calls that take poll's kind of timeout. */
#ifndef SHM_OS_DEADLINE_H
#define SHM_OS_DEADLINE_H

#include <limits.h>

#include "os/clock.h"

/* Rounded up, so that 0 means the deadline has passed. -1 for NEVER. */
static inline int deadline_left_ms(uint64_t deadline)
{
    if (deadline == NEVER)
        return -1;
    return (int)((deadline_left(deadline, INT_MAX * MILLISECOND) + MILLISECOND - 1) / MILLISECOND);
}

#endif

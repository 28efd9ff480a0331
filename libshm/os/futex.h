/* Sleeping on a word of shared memory. No call here changes errno or is a cancellation point. */
#ifndef SHM_OS_FUTEX_H
#define SHM_OS_FUTEX_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "os/clock.h"

/* Sleeps while *word == expected; false if the time ran out or a signal came first. Every sleep has
 * a timeout, because whoever should end it may be killed first. */
bool futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns);

/* The longest sleep of a user's wait. It bounds the delay if a waker is killed before its call. */
#define FUTEX_NAP (50 * MILLISECOND)

enum nap { NAP_PAST_DEADLINE, NAP_ENDED, NAP_WOKEN };

/* One sleep of a wait that lasts until `deadline`. If that has passed, it does not sleep. */
static inline enum nap futex_nap(_Atomic uint32_t *word, uint32_t expected, uint64_t deadline)
{
    uint64_t left = deadline_left(deadline, FUTEX_NAP);
    if (left == 0)
        return NAP_PAST_DEADLINE;
    return futex_wait(word, expected, left) ? NAP_WOKEN : NAP_ENDED;
}

/* True if *word != expected, or if it cannot be read. The kernel reads it, so nothing faults. */
bool futex_differs(_Atomic uint32_t *word, uint32_t expected);

void futex_wake_one(_Atomic uint32_t *word);
void futex_wake_all(_Atomic uint32_t *word);

#endif

/* Sleeping on a word of shared memory. Neither call changes errno or is a cancellation point. */
#ifndef SHM_OS_FUTEX_H
#define SHM_OS_FUTEX_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* Sleeps while *word == expected; false if the time ran out or a signal came first. Every sleep has
 * a timeout, because whoever should end it may be killed first. */
bool futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns);

void futex_wake_one(_Atomic uint32_t *word);
void futex_wake_all(_Atomic uint32_t *word);

#endif

/* Clocks and deadlines, in nanoseconds. */
#ifndef SHM_OS_CLOCK_H
#define SHM_OS_CLOCK_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

#define MILLISECOND ((uint64_t)1000000)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

static inline uint64_t clock_read(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

static inline uint64_t clock_now(void)
{
    return clock_read(CLOCK_MONOTONIC);
}

/* As clock_now, to a few milliseconds. It never needs a system call. */
static inline uint64_t clock_coarse(void)
{
    return clock_read(CLOCK_MONOTONIC_COARSE);
}

/* The date, to a few milliseconds, with no system call. It can be set, so it measures nothing. */
static inline uint64_t clock_wall(void)
{
    return clock_read(CLOCK_REALTIME_COARSE);
}

/* Elapsed time from a point that is fixed for each boot. It is the kernel's count of timer ticks,
 * which is the one steady clock that time namespaces do not shift, so processes can compare it
 * even without /proc. It takes a system call, and stands still while the machine is suspended. */
uint64_t clock_ticks(void);

/* How far clock_ticks can be behind. The kernel counts, and then reports, in steps of up to 10 ms.
 */
#define CLOCK_TICKS_LAG (20 * MILLISECOND)

#define BOOT_ID_PATH "/proc/sys/kernel/random/boot_id"
enum { BOOT_ID_BYTES = 40 };

/* The text that tells this boot from all others, padded with NULs. False, with errno, on failure.
 */
bool clock_boot_id(char id[BOOT_ID_BYTES]);

/* A negative timeout never ends. */
static inline uint64_t deadline_after(int timeout_ms)
{
    return timeout_ms < 0 ? NEVER : clock_now() + (uint64_t)timeout_ms * MILLISECOND;
}

/* The time left, but no more than `most`. */
static inline uint64_t deadline_left(uint64_t deadline, uint64_t most)
{
    uint64_t now = deadline == NEVER ? 0 : clock_now();
    if (now >= deadline)
        return 0;
    return deadline - now < most ? deadline - now : most;
}

/* The time left as poll's kind of timeout. It is rounded up, so that 0 means the deadline has
 * passed. It is -1 for NEVER. */
static inline int deadline_left_ms(uint64_t deadline)
{
    if (deadline == NEVER)
        return -1;
    return (int)((deadline_left(deadline, INT_MAX * MILLISECOND) + MILLISECOND - 1) / MILLISECOND);
}

#endif

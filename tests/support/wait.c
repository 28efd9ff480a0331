/* Waiting for a condition, never for a guessed length of time. */
#include "tests/support/wait.h"

#include "tests/support/require.h"

#include <time.h>

enum { MS_PER_SECOND = 1000, NS_PER_MS = 1000000, BACKOFF_DIVISOR = 8, LONGEST_PAUSE_MS = 100 };

int64_t now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * MS_PER_SECOND + now.tv_nsec / NS_PER_MS;
}

void sleep_ms(int64_t duration)
{
    struct timespec left = {duration / MS_PER_SECOND, duration % MS_PER_SECOND * NS_PER_MS};
    while (nanosleep(&left, &left) != 0 && errno == EINTR)
        continue;
}

void wait_a_little(const char *file, int line, const char *condition, int64_t waited_ms,
                   int64_t limit_ms)
{
    require_no_child_failed();
    if (waited_ms > limit_ms)
        require_failed(file, line, "still not true after %lld ms: %s", (long long)waited_ms,
                       condition);
    int64_t pause_ms = 1 + waited_ms / BACKOFF_DIVISOR;
    sleep_ms(pause_ms < LONGEST_PAUSE_MS ? pause_ms : LONGEST_PAUSE_MS);
}

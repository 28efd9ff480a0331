/* Paces the restarts of a broker that keeps dying. */
#include "broker/keeper/backoff.h"

#include <signal.h>
#include <stdbool.h>
#include <sys/wait.h>

int backoff_delay_ms(struct backoff *backoff, int wait_status, uint64_t lived_ms)
{
    bool killed = WIFSIGNALED(wait_status) && WTERMSIG(wait_status) == SIGKILL;
    int most = killed ? BACKOFF_MAX_KILLED_MS : BACKOFF_MAX_FAILED_MS;
    int delay = backoff->next_ms < most ? backoff->next_ms : most;
    if (lived_ms >= BACKOFF_HEALTHY_MS)
        delay = 0;
    backoff->next_ms = delay ? 2 * delay : 1;
    return delay;
}

/* How long the keeper waits before it replaces a broker. */
#ifndef SHM_BROKER_KEEPER_BACKOFF_H
#define SHM_BROKER_KEEPER_BACKOFF_H

#include <stdint.h>

enum {
    BACKOFF_HEALTHY_MS = 1000,   /* a broker that lives this long resets the delay */
    BACKOFF_MAX_KILLED_MS = 16,  /* SIGKILL is no fault of the broker's, and clients are waiting */
    BACKOFF_MAX_FAILED_MS = 4096 /* a broker that fails by itself will probably fail again */
};

struct backoff {
    int next_ms;
};

/* Returns 0 for the first of several deaths in a row, then 1 ms, and then twice the last delay.
 * `wait_status` is the status that waitpid gave. */
int backoff_delay_ms(struct backoff *backoff, int wait_status, uint64_t lived_ms);

#endif

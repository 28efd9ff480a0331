/* Waiting for the broker to finish something, for as long as it makes progress. */
#ifndef SHM_CLIENT_HANDLE_BROKER_WAIT_H
#define SHM_CLIENT_HANDLE_BROKER_WAIT_H

#include "client/handle/handle.h"

struct broker_wait {
    shm_heap *handle;
    int patience_ms;
    uint64_t progress; /* mailbox.progress, as last seen */
    uint64_t deadline;
};

void broker_wait_begin(struct broker_wait *wait, shm_heap *handle, int patience_ms);

/* Returns 0 while it is worth waiting on. ENOTCONN if no broker runs. ETIMEDOUT, with the cause, if
 * it has made no progress for the length of the patience. */
int broker_wait_check(struct broker_wait *wait);

/* The same for a wait that the caller can do without. It sets no error, and is false as soon as the
 * broker is held up, silent or gone. */
bool broker_wait_is_promising(struct broker_wait *wait);

/* Sleeps briefly, unless mailbox.answers is no longer `answer`. */
void broker_wait_nap(struct heap *heap, uint32_t answer);

/* Sets ETIMEDOUT, with a message that names the process and what it must do. Returns -1. */
int broker_wait_blame(const struct heap *heap, enum holdup holdup, uint32_t client);

#endif

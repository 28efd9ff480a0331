/* Answering clients that ask for a descriptor through the mailbox. wire/mailbox_fd.h describes the
 * exchange. Nothing here blocks. */
#ifndef SHM_BROKER_UPKEEP_FD_REQUESTS_H
#define SHM_BROKER_UPKEEP_FD_REQUESTS_H

#include "heap/base/heap.h"

enum { OPEN_CHALLENGES = 16 };

/* The challenges that have been sent and not yet answered. A new one replaces the oldest, so
 * clients that give up cost only a few sockets. All zero at first. */
struct fd_requests {
    struct challenge {
        uint64_t value; /* 0 in an unused entry */
        int socket;
    } challenges[OPEN_CHALLENGES];
    unsigned sent;
};

/* Takes what is posted in the mailbox, if anything, and replies to it. */
void fd_requests_step(struct fd_requests *requests, struct heap *heap);

void fd_requests_close(struct fd_requests *requests);

#endif

/* Answering a request on its connection, which both the keeper and the broker do. */
#ifndef SHM_BROKER_COMMON_REPLY_H
#define SHM_BROKER_COMMON_REPLY_H

#include <stddef.h>

/* Sends a reply: success with `fds`, or this thread's latest error. */
int reply_success(int socket, const int *fds, size_t fd_count);
void reply_error(int socket);

#endif

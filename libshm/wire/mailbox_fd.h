/* Asking the broker for a descriptor of the heap through the heap's own mailbox.
 *
 * This serves a client that can no longer use the broker's socket, because it has entered a chroot
 * or changed its user. Its writable mapping is the proof that it may have the descriptor.
 *
 * 1. The client binds an abstract socket, which needs no file system, and posts its number.
 * 2. The broker connects to that socket and sends it a random challenge.
 * 3. The client posts the challenge.
 * 4. The broker sends the descriptor on the connection that the challenge went to.
 *
 * A read-only user can see the number and might bind it first, but cannot post the challenge. To
 * post is to store in mailbox.fd_request, which the broker empties at each turn. A post may be
 * overwritten by another, and the client then starts again. So neither side ever waits for the
 * other while holding anything, and either may be killed at any point. */
#ifndef SHM_WIRE_MAILBOX_FD_H
#define SHM_WIRE_MAILBOX_FD_H

#include <sys/un.h>

#include "heap/base/heap.h"

/* This bit is set in a socket's number, and clear in a challenge. */
#define MAILBOX_FD_SOCKET ((uint64_t)1)

struct sockaddr_un mailbox_fd_address(uint64_t number);

/* The client's side. Returns a writable descriptor on a new description, or -1 with the error set.
 * The broker must be running, and in the same network namespace. */
int mailbox_fd_request(struct heap *heap);

#endif

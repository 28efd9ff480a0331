/* The right to serve a name: a lock that one shmd at a time holds, and the listening socket. The
 * keeper and its broker share both, so the name stays taken while either lives. */
#ifndef SHM_BROKER_COMMON_LISTENER_H
#define SHM_BROKER_COMMON_LISTENER_H

#include "broker/common/access.h"
#include "wire/address.h"

struct listener {
    int lock;
    int socket;
};

/* Makes the directory if need be, takes the lock, replaces a stale socket and listens.
 * EALREADY if a broker answers on the name. */
int listener_open(struct listener *listener, const struct address *address,
                  const struct access_rules *rules);

/* Takes the lock and the socket from a broker whose keeper has died, and sets `*heap` to its heap
 * or -1. The socket never closes, so no client notices. Fails if that broker still has a
 * keeper. */
int listener_take_over(struct listener *listener, int *heap, const struct address *address,
                       const struct access_rules *rules);

/* The other side of listener_take_over: answers its request. */
int listener_hand_over(const struct listener *listener, int heap, int asker);

/* Returns false once someone has removed the lock file. Another shmd may then have taken the name,
 * and the files beside the socket may be its own. */
bool listener_has_name(const struct listener *listener);

/* Removes the socket and the lock, and the clients file unless clients still run. */
void listener_close(struct listener *listener, const struct address *address);

#endif

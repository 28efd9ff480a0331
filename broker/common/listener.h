/* The right to serve a name: a lock that one shmd at a time holds, and the listening socket. The
 * keeper and its broker share both, so the claim lasts while either lives. */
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

/* Takes over the claim of a broker that has lost its keeper, and sets `*heap` to its heap or -1.
 * The socket never closes, so no client notices. Fails if the name has a whole shmd. */
int listener_take_over(struct listener *listener, int *heap, const struct address *address,
                       const struct access_rules *rules);

/* The other side of listener_take_over: answers its request. */
int listener_hand_over(const struct listener *listener, int heap, int asker);

/* False once someone has removed the lock's file: the files of the name may then be a successor's.
 */
bool listener_has_name(const struct listener *listener);

/* Removes the socket and the lock, and the clients file unless clients still run. */
void listener_close(struct listener *listener, const struct address *address);

#endif

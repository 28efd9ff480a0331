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
 * EALREADY if a broker answers on the name. Unless `has_stored_heap`, the name also counts as taken
 * while systemd keeps its heap for a service that is restarting. */
int listener_open(struct listener *listener, const struct address *address,
                  const struct access_rules *rules, bool has_stored_heap);

/* Takes the lock and the socket from a broker whose keeper has died, and sets `*heap` to its heap
 * or -1. The socket never closes, so no client notices. Fails if that broker still has a
 * keeper. */
int listener_take_over(struct listener *listener, int *heap, const struct address *address,
                       const struct access_rules *rules);

/* The other side of listener_take_over: answers its request. */
int listener_hand_over(const struct listener *listener, int heap, int asker);

/* Returns false once someone has removed the lock file. Another shmd may then have taken the name,
 * and the files beside the socket may be its own. */
bool listener_has_name(const struct listener *listener, const struct address *address);

/* Takes the name again after the lock file was removed, and makes the directory if that is gone
 * too. Returns the new lock. It fails at once if another shmd has the name. */
int listener_restore_lock(const struct address *address, const struct access_rules *rules);

/* Whether the socket's file is there and has a listener. For the holder of the lock, that can only
 * be its own. `*known` remembers the file, which saves connecting to it again, and starts as 0. */
bool listener_is_reachable(const struct address *address, ino_t *known);

/* Returns a new listening socket in place of one that cannot be reached. */
int listener_restore_socket(const struct address *address, const struct access_rules *rules);

/* Removes the socket and the lock, and the clients file unless clients may still run. */
void listener_close(struct listener *listener, const struct address *address);

#endif

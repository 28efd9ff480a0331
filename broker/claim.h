/* The right to serve a name: a lock that one shmd at a time holds, and the listening socket. The
 * keeper and its broker share both, so the claim lasts while either lives. */
#ifndef SHM_BROKER_CLAIM_H
#define SHM_BROKER_CLAIM_H

#include "broker/access.h"
#include "os/address.h"

struct claim {
    int lock;
    int listener;
};

/* Makes the directory if need be, takes the lock, replaces a stale socket and listens.
 * EALREADY if a broker answers on the name. */
int claim_take(struct claim *claim, const struct address *address,
               const struct access_rules *rules);

/* Takes over the claim of a broker that has lost its keeper, and sets `*heap` to its heap or -1.
 * The socket never closes, so no client notices. Fails if the name has a whole shmd. */
int claim_take_over(struct claim *claim, int *heap, const struct address *address,
                    const struct access_rules *rules);

/* The other side of claim_take_over: answers its request. */
int claim_hand_over(const struct claim *claim, int heap, int asker);

/* False once someone has removed the lock's file: the files of the name may then be a successor's.
 */
bool claim_stands(const struct claim *claim);

/* Removes the socket and the lock, and the clients file unless clients still run. */
void claim_release(struct claim *claim, const struct address *address);

#endif

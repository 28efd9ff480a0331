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
 * EADDRINUSE if the name is served. */
int claim_take(struct claim *claim, const struct address *address,
               const struct access_rules *rules);

/* False once someone has removed the lock's file: the files of the name may then be a successor's.
 */
bool claim_stands(const struct claim *claim);

/* Removes the socket and the lock, and the clients file unless clients still run. */
void claim_release(struct claim *claim, const struct address *address);

#endif

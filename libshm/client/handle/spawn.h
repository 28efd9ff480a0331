/* Starts shmd for SHM_ATTACH_CREATE. */
#ifndef SHM_CLIENT_HANDLE_SPAWN_H
#define SHM_CLIENT_HANDLE_SPAWN_H

#include "wire/address.h"

/* Runs `shmd --daemon` for the address and waits for it. A failure quotes what shmd said. It also
 * fails when a racing creator has won, so try the socket before believing it. */
int spawn_shmd(const struct address *address);

#endif

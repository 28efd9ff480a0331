/* Starts shmd for SHM_ATTACH_CREATE. */
#ifndef SHM_CLIENT_HANDLE_SPAWN_H
#define SHM_CLIENT_HANDLE_SPAWN_H

#include <shm/shm.h>

#include "wire/address.h"

/* Runs `shmd --daemon` for the address and waits until it is ready. A failure quotes what shmd
 * said. It also fails if another process has started a broker first, so after a failure the caller
 * should try the socket once more. */
int spawn_shmd(const struct address *address, const struct shm_attach_options *options);

#endif

/* The files that shmd keeps beside a heap's socket. */
#ifndef SHM_BROKER_SIDECAR_H
#define SHM_BROKER_SIDECAR_H

#include "os/address.h"

#define SIDECAR_LOCK ".lock"       /* locked by the shmd that has the name */
#define SIDECAR_CLIENTS ".clients" /* locked by every client; says which heap they have */
#define SIDECAR_LOG ".log"         /* a daemon's messages */

struct sidecar_path {
    char text[ADDRESS_PATH_BYTES + sizeof SIDECAR_CLIENTS];
};

struct sidecar_path sidecar_path(const struct address *address, const char *suffix);

/* Opens or creates one. EACCES if it is not a plain file of this user's. */
int sidecar_open(const struct address *address, const char *suffix, int flags);

void sidecar_remove(const struct address *address, const char *suffix);

#endif

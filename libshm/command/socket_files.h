/* The files that shmd keeps beside a heap's socket. */
#ifndef SHM_COMMAND_SOCKET_FILES_H
#define SHM_COMMAND_SOCKET_FILES_H

#include "wire/address.h"

#define LOCK_FILE ".lock"       /* locked by the shmd that has the name */
#define CLIENTS_FILE ".clients" /* locked by every client; says which heap they have */
#define LOG_FILE ".log"         /* a daemon's messages */

struct socket_file_path {
    char text[ADDRESS_PATH_BYTES + sizeof CLIENTS_FILE];
};

struct socket_file_path socket_file_path(const struct address *address, const char *suffix);

/* Opens or creates one. EACCES if it is not a plain file of this user's. */
int socket_file_open(const struct address *address, const char *suffix, int flags);

void socket_file_remove(const struct address *address, const char *suffix);

#endif

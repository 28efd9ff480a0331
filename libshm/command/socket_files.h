/* The files that shmd keeps beside a heap's socket. */
#ifndef SHM_COMMAND_SOCKET_FILES_H
#define SHM_COMMAND_SOCKET_FILES_H

#include "wire/address.h"

#define LOCK_FILE ".lock"       /* locked by the shmd that has the name */
#define CLIENTS_FILE ".clients" /* locked by every client; says which heap they have */
#define LOG_FILE ".log"         /* a daemon's messages */

/* Opens the socket's directory with O_PATH. */
int socket_directory_open(const struct address *address);

/* Opens one for reading, whoever owns it. Sets errno but no error text. */
int socket_file_peek(const struct address *address, const char *suffix);

/* Opens or creates one. EACCES if it is not a plain file of this user's. */
int socket_file_open(const struct address *address, const char *suffix, int flags);

/* As socket_file_open, for an absolute path. Sets errno but no error text. */
int own_file_open(const char *path);

bool file_was_removed(int fd);

/* Whether the file behind `fd` is still there, and has not been removed, moved or replaced. */
bool socket_file_is(const struct address *address, const char *suffix, int fd);

void socket_file_remove(const struct address *address, const char *suffix);

#endif

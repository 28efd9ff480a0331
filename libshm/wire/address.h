/* Where a heap's socket lies, and who may own the directory around it. */
#ifndef SHM_WIRE_ADDRESS_H
#define SHM_WIRE_ADDRESS_H

#include <limits.h>
#include <stdbool.h>
#include <sys/stat.h>

#define ADDRESS_SUFFIX ".sock" /* the heap NAME listens on NAME.sock in the runtime directory */

enum { ADDRESS_PATH_BYTES = 108 }; /* of sun_path, with the terminator */

struct address {
    char name[ADDRESS_PATH_BYTES];      /* as the user gave it */
    char path[ADDRESS_PATH_BYTES];      /* the socket, absolute */
    char directory[ADDRESS_PATH_BYTES]; /* the one that holds the socket */
    bool implied; /* nobody named the directory, so it must be this user's own */
};

/* $SHM_RUNTIME_DIR made absolute, else /tmp/libshm-UID. It need not exist. */
int address_runtime_directory(char directory[PATH_MAX]);

/* Resolves `name` as shm_attach describes, touching no file. EINVAL, ENAMETOOLONG. */
int address_resolve(struct address *address, const char *name);

/* Describes the socket's directory. EACCES if an implied one is not this user's alone. */
int address_stat_directory(const struct address *address, struct stat *status);

/* Puts the working directory before a relative `path`. */
int path_make_absolute(char absolute[PATH_MAX], const char *path);

#endif

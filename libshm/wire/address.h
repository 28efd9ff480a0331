/* Where a heap's socket lies, and who may own the directory around it. */
#ifndef SHM_WIRE_ADDRESS_H
#define SHM_WIRE_ADDRESS_H

#include <limits.h>
#include <stdbool.h>
#include <sys/stat.h>

#define ADDRESS_SUFFIX ".sock" /* the heap NAME listens on NAME.sock in the runtime directory */

enum { ADDRESS_SHOWN_BYTES = 108 };

struct address {
    char path[PATH_MAX];             /* the socket, absolute */
    char shown[ADDRESS_SHOWN_BYTES]; /* the path for messages; a long one lacks its middle */
    char name[NAME_MAX + 1];         /* as the user gave it; a longer one is a path, as shown */
    bool implied;                    /* nobody named the directory, so it must be this user's own */
};

/* $SHM_RUNTIME_DIR made absolute, else /tmp/libshm-UID. It need not exist. */
int address_runtime_directory(char directory[PATH_MAX]);

/* Resolves `name` as shm_attach describes, touching no file. EINVAL, ENAMETOOLONG. */
int address_resolve(struct address *address, const char *name);

/* The directory that holds the socket, and the socket's name within it. */
void address_get_directory(const struct address *address, char directory[PATH_MAX]);
const char *address_file_name(const struct address *address);

/* Whether that directory is /tmp/libshm-UID, however it was named. */
bool address_is_in_default_directory(const struct address *address);

/* Describes the socket's directory. EACCES if an implied one is not this user's alone. */
int address_stat_directory(const struct address *address, struct stat *status);

/* Puts the working directory before a relative `path`. */
int path_make_absolute(char absolute[PATH_MAX], const char *path);

#endif

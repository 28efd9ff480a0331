/* The spare clients file: a second clients file for each name, in /dev/shm.
 *
 * The one beside the socket fails in two ways. A cleaner may remove it, and on overlayfs it keeps
 * no client's lock. The spare is on tmpfs, outside the runtime directory. It cannot replace the
 * first, because a shmd that restarts in a new container has a new /dev/shm. shmd works without it.
 *
 * shmd locks the spare too, so that the name stays taken while the runtime directory is missing. */
#ifndef SHM_BROKER_COMMON_SPARE_FILE_H
#define SHM_BROKER_COMMON_SPARE_FILE_H

#include "wire/address.h"

enum spare_holder {
    HOLDER_KEEPER,
    HOLDER_BROKER,
    HOLDER_STORE, /* systemd's descriptor store, which has the heap while the service restarts */
};

struct spare_file {
    char path[sizeof "/dev/shm/libshm-4294967295-0123456789abcdef"];
};

/* Works out the file's name. The runtime directory need not exist. */
struct spare_file spare_file_of(const struct address *address);

/* Opens or creates the file, with a lock for `holder` that lasts while the descriptor is open.
 * Returns -1 if that cannot be done. */
int spare_file_hold(const struct spare_file *spare, enum spare_holder holder);

bool spare_file_is_held(const struct spare_file *spare, enum spare_holder holder);
bool spare_file_has_clients(const struct spare_file *spare);

/* Removes this user's spare files that no one has locked, of any name. A shmd that is killed, or
 * that stops before its clients, cannot remove its own. */
void spare_files_remove_unused(void);

#endif

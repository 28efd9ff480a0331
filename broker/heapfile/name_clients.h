/* What the broker knows of a name's clients: whether any still run, and which heap they have. It
 * combines the clients file beside the socket with the spare one, and either may be missing. */
#ifndef SHM_BROKER_HEAPFILE_NAME_CLIENTS_H
#define SHM_BROKER_HEAPFILE_NAME_CLIENTS_H

#include <stddef.h>

#include "broker/common/spare_file.h"
#include "command/clients_file.h"

enum { FILE_BESIDE, FILE_SPARE, CLIENTS_FILES };

struct name_clients {
    const struct address *address;
    struct spare_file spare;
    struct {
        int fd; /* -1 if the file is missing */
        bool keeps_locks;
    } files[CLIENTS_FILES];
    struct recorded_heap record; /* zeroes if no heap was ever recorded */
    bool incomplete;             /* a client may have no lock on the file beside the socket */
};

/* Opens the files. Unless `has_name`, the one beside the socket is another shmd's or is gone. */
int name_clients_open(struct name_clients *clients, const struct address *address, bool has_name);
void name_clients_close(struct name_clients *clients);

/* Makes again whichever file was removed, and returns true if one was. The caller has the name. */
bool name_clients_restore(struct name_clients *clients);

/* Writes the record to both files. The locks of another heap's clients are left behind. */
int name_clients_record(struct name_clients *clients, const struct recorded_heap *record);

/* Fills `fds` with locked descriptions for one client, and returns how many, or -1. A file that
 * cannot keep its lock is left out, unless neither can. */
int name_clients_grant(const struct name_clients *clients, enum client_kind kind,
                       int fds[CLIENTS_FILES]);

/* Whether a client of that kind, or of either, holds a lock. */
bool name_clients_include(const struct name_clients *clients, enum client_kind kind);
bool name_clients_exist(const struct name_clients *clients);

#endif

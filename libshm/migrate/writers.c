/* Naming the writers of an older heap. The table of clients is the same in every format. */
#include "migrate/writers.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "heap/base/clients.h"
#include "os/error.h"
#include "os/lease.h"

/* The list and the advice must both fit in a reply of the broker. */
enum { MOST_NAMED = 5, NAME_SHOWN = 20, LIST_BYTES = 240 };

static struct client read_client(int fd, uint32_t slot)
{
    struct client client = {0};
    off_t offset = (off_t)(CLIENTS_OFFSET + slot * sizeof client);
    return pread(fd, &client, sizeof client, offset) == sizeof client ? client : (struct client){0};
}

uint32_t old_writer_in_slot(int fd, uint32_t slot)
{
    struct client client = read_client(fd, slot);
    uint32_t word = load_relaxed(&client.id);
    uint32_t id = word & ~CLIENT_ATTACHED;
    return word != id && !lease_has_ended(fd, id) ? id : 0;
}

int old_writers_refuse(int fd, bool has_unlisted, const char *advice)
{
    char list[LIST_BYTES] = "a process that is attaching, or a fork child of a client";
    size_t length = 0;
    unsigned count = 0;
    for (uint32_t slot = BROKER_SLOT + 1; slot < CLIENT_SLOTS; slot++) {
        if (!old_writer_in_slot(fd, slot) || ++count > MOST_NAMED)
            continue;
        struct client client = read_client(fd, slot);
        length += (size_t)snprintf(list + length, sizeof list - length, "%s%.*s (pid %d)",
                                   length ? ", " : "", NAME_SHOWN, client.name, (int)client.pid);
    }
    if (count > MOST_NAMED)
        (void)snprintf(list + length, sizeof list - length, " and %u more", count - MOST_NAMED);
    if (count == 0 && !has_unlisted)
        return 0;
    return error_set(EBUSY,
                     "the heap cannot be migrated from format 1 while writers with the older "
                     "libshm are attached: %s; %s",
                     list, advice);
}

/* Finds the heap that the surviving clients of a name still use. */
#include "broker/heapfile/recovery.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "broker/heapfile/backing.h"
#include "broker/heapfile/create.h"
#include "command/cli.h"
#include "command/clients_file.h"
#include "os/error.h"
#include "os/procfd.h"

/* True if `fd` is the recorded heap and belongs to this user or root. Another user's file is never
 * served, whatever its header says. */
static bool is_described(int fd, void *record)
{
    struct stat file;
    return fstat(fd, &file) == 0 && (file.st_uid == geteuid() || file.st_uid == 0) &&
           is_recorded_heap(fd, record);
}

bool recovery_is_recorded(struct name_clients *clients, int fd)
{
    return is_described(fd, &clients->record);
}

int recovery_record(struct name_clients *clients, int fd)
{
    struct stat file;
    struct identity identity;
    if (heap_identify(fd, &identity) < 0)
        return -1;
    if (fstat(fd, &file) < 0)
        return error_from_errno("cannot examine the heap's file");
    struct recorded_heap record = {file.st_dev, file.st_ino, identity.id, ""};
    if ((identity.flags & HEAP_FILE_BACKED) &&
        readlink(procfd_path(fd).text, record.backing, sizeof record.backing - 1) < 0)
        return error_from_errno("cannot find the path of the backing file");
    return name_clients_record(clients, &record);
}

static int find_among_survivors(struct recorded_heap *record)
{
    int found = record->backing[0] ? backing_open(record->backing)
                                   : procfd_find_anywhere(is_described, record);
    if (found < 0)
        return -1;
    int writable = is_described(found, record) ? procfd_reopen(found, O_RDWR) : -1;
    close(found);
    return writable;
}

static int recover(const struct options *options, struct name_clients *clients)
{
    if (options->backing[0] && !clients->record.backing[0])
        return error_set(EEXIST,
                         "clients of %s still use a heap that has no backing file; leave out "
                         "--backing to serve it, or pass --new-heap",
                         options->address.shown);
    int fd = find_among_survivors(&clients->record);
    if (fd < 0)
        return error_set(EAGAIN,
                         "clients of %s still run but their heap is out of reach, so shmd is "
                         "waiting for one to hand it back (shm_reconnect) or for all to end; to "
                         "abandon that heap, stop shmd and start it with --new-heap",
                         options->address.shown);
    cli_say("recovered the heap that surviving clients use");
    return fd;
}

/* Where locks may be missing, a process that has the recorded memfd open counts as a client too. */
static bool has_survivors(struct name_clients *clients)
{
    if (name_clients_exist(clients))
        return true;
    int found = clients->incomplete && !clients->record.backing[0]
                    ? procfd_find_anywhere(is_described, &clients->record)
                    : -1;
    if (found >= 0)
        close(found);
    return found >= 0;
}

int recovery_find_heap(const struct options *options, struct name_clients *clients)
{
    if (options->backing[0]) {
        int fd = backing_open(options->backing);
        if (fd >= 0 || errno != ENOENT)
            return fd;
    }
    if (options->new_heap || !has_survivors(clients))
        return create_heap(options);
    return recover(options, clients);
}

/* Keeps the two clients files in step. The one beside the socket is written first, so if their
 * records differ, the spare's is the older. */
#include "broker/heapfile/name_clients.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "command/cli.h"
#include "command/socket_files.h"
#include "os/error.h"

static void close_file(struct name_clients *clients, int file)
{
    if (clients->files[file].fd >= 0)
        close(clients->files[file].fd);
    clients->files[file].fd = -1;
}

/* Keeps the descriptor that it has if it cannot get another. */
static int open_file(struct name_clients *clients, int file)
{
    int fd = file == FILE_SPARE ? spare_file_hold(&clients->spare, HOLDER_BROKER)
                                : socket_file_open(clients->address, CLIENTS_FILE, O_RDWR);
    if (fd < 0)
        return -1;
    close_file(clients, file);
    clients->files[file].fd = fd;
    clients->files[file].keeps_locks = clients_file_keeps_locks(fd);
    return 0;
}

static bool has_locks(const struct name_clients *clients, int file)
{
    return clients->files[file].fd >= 0 && clients_file_has_anyone(clients->files[file].fd);
}

/* The old clients keep their locks on the removed file, where no shmd will look again. */
static int replace_file(struct name_clients *clients, int file)
{
    if (file == FILE_SPARE)
        unlink(clients->spare.path);
    else
        socket_file_remove(clients->address, CLIENTS_FILE);
    close_file(clients, file);
    return open_file(clients, file);
}

static bool is_same_heap(const struct recorded_heap *one, const struct recorded_heap *other)
{
    return one->device == other->device && one->inode == other->inode &&
           one->heap_id == other->heap_id;
}

static bool has_other_heap(const struct name_clients *clients, int file)
{
    struct recorded_heap record;
    clients_file_read(clients->files[file].fd, &record);
    return record.inode && !is_same_heap(&record, &clients->record) && has_locks(clients, file);
}

static void read_record(struct name_clients *clients)
{
    clients_file_read(clients->files[FILE_BESIDE].fd, &clients->record);
    clients->incomplete = clients_file_is_incomplete(clients->files[FILE_BESIDE].fd);
    if (!clients->record.inode) {
        clients_file_read(clients->files[FILE_SPARE].fd, &clients->record);
        /* The first file was lost, with the locks of any client that has none on the spare. */
        clients->incomplete = clients->record.inode != 0;
    } else if (has_other_heap(clients, FILE_SPARE)) {
        replace_file(clients, FILE_SPARE);
    }
}

int name_clients_open(struct name_clients *clients, const struct address *address, bool has_name)
{
    *clients = (struct name_clients){
        .address = address, .spare = spare_file_of(address), .files = {{.fd = -1}, {.fd = -1}}};
    if (has_name && open_file(clients, FILE_BESIDE) < 0)
        return -1;
    open_file(clients, FILE_SPARE);
    read_record(clients);
    return 0;
}

void name_clients_close(struct name_clients *clients)
{
    close_file(clients, FILE_BESIDE);
    close_file(clients, FILE_SPARE);
}

static bool keeps_locks(const struct name_clients *clients, int file)
{
    return clients->files[file].fd >= 0 && clients->files[file].keeps_locks;
}

static int write_record(const struct name_clients *clients)
{
    int beside = clients->files[FILE_BESIDE].fd;
    if (beside >= 0) {
        if (clients_file_write(beside, &clients->record) < 0)
            return -1;
        clients_file_set_incomplete(beside, clients->incomplete);
    }
    /* This fails if /dev/shm is full, but the spare's locks work all the same. */
    if (clients->files[FILE_SPARE].fd >= 0)
        clients_file_write(clients->files[FILE_SPARE].fd, &clients->record);
    return 0;
}

bool name_clients_restore(struct name_clients *clients)
{
    int beside = clients->files[FILE_BESIDE].fd;
    int spare = clients->files[FILE_SPARE].fd;
    bool lost_beside = beside < 0 || !socket_file_is(clients->address, CLIENTS_FILE, beside);
    bool lost_spare = spare >= 0 && file_was_removed(spare);
    if (!lost_beside && !lost_spare)
        return false;
    if (name_clients_exist(clients) && (lost_beside || !keeps_locks(clients, FILE_BESIDE)))
        clients->incomplete = true;
    bool restored = lost_beside && open_file(clients, FILE_BESIDE) == 0;
    if (restored && has_other_heap(clients, FILE_BESIDE)) /* another shmd had the name meanwhile */
        replace_file(clients, FILE_BESIDE);
    if (lost_spare && open_file(clients, FILE_SPARE) == 0)
        restored = true;
    if (restored && clients->record.inode && write_record(clients) < 0)
        cli_say("warning: %s", error_text());
    return restored;
}

int name_clients_record(struct name_clients *clients, const struct recorded_heap *record)
{
    if (!is_same_heap(record, &clients->record)) {
        clients->incomplete = false;
        if (has_locks(clients, FILE_BESIDE) && replace_file(clients, FILE_BESIDE) < 0)
            return -1;
        if (has_locks(clients, FILE_SPARE))
            replace_file(clients, FILE_SPARE);
    }
    if (clients->files[FILE_BESIDE].fd >= 0 && !keeps_locks(clients, FILE_BESIDE) &&
        !keeps_locks(clients, FILE_SPARE)) {
        clients->incomplete = true;
        cli_say("warning: neither the directory of %s nor /dev/shm can keep the clients' locks, so "
                "the next shmd may miss surviving clients; mount a tmpfs on either",
                clients->address->shown);
    }
    clients->record = *record;
    return write_record(clients);
}

int name_clients_grant(const struct name_clients *clients, enum client_kind kind,
                       int fds[CLIENTS_FILES])
{
    bool any_keeps = keeps_locks(clients, FILE_BESIDE) || keeps_locks(clients, FILE_SPARE);
    int count = 0;
    for (int file = 0; file < CLIENTS_FILES; file++) {
        if (clients->files[file].fd < 0 || (any_keeps && !keeps_locks(clients, file)))
            continue;
        fds[count] = clients_file_grant(clients->files[file].fd, kind);
        if (fds[count++] < 0)
            return -1;
    }
    if (count == 0)
        return error_set(EAGAIN, "shmd has yet to restore the clients file; try again");
    return count;
}

bool name_clients_include(const struct name_clients *clients, enum client_kind kind)
{
    for (int file = 0; file < CLIENTS_FILES; file++)
        if (clients->files[file].fd >= 0 && clients_file_has(clients->files[file].fd, kind))
            return true;
    return false;
}

bool name_clients_exist(const struct name_clients *clients)
{
    return has_locks(clients, FILE_BESIDE) || has_locks(clients, FILE_SPARE);
}

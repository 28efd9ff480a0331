/* Takes and gives up a heap's name. Only the holder of the lock touches the socket and the files
 * beside it. */
#include "broker/common/listener.h"

#include <bsd/stdlib.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

#include "broker/common/reply.h"
#include "broker/common/spare_file.h"
#include "command/cli.h"
#include "command/clients_file.h"
#include "command/socket_files.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/procfd.h"
#include "wire/exchange.h"

enum {
    /* After shmd is killed, its lock lasts for some milliseconds, and io_uring keeps its socket
     * open for some more. */
    PREDECESSOR_PATIENCE_MS = 2000,
    RETRY_PAUSE_MS = 2,
    STATUS_TIMEOUT_MS = 200,
    OTHERS_MAY_ENTER = S_IXGRP | S_IXOTH,
};

enum { HANDED_LOCK, HANDED_LISTENER, HANDED_HEAP };

static int prepare_directory(const struct address *address, bool shared)
{
    char directory[PATH_MAX];
    address_get_directory(address, directory);
    bool made = mkdir(directory, S_IRWXU) == 0;
    if (!made && errno != EEXIST)
        return error_from_errno("cannot make the runtime directory %.200s", directory);
    struct stat status;
    if (address_stat_directory(address, &status) < 0)
        return -1;
    if (status.st_uid != geteuid() && status.st_uid != 0)
        return error_set(EACCES,
                         "the runtime directory %.200s belongs to user %u, who could replace the "
                         "socket; use a directory of your own",
                         directory, (unsigned)status.st_uid);
    if (!shared || (status.st_mode & OTHERS_MAY_ENTER))
        return 0;
    if (!made && !address->implied)
        cli_say("warning: the allowed users cannot enter %.200s; give it mode 711", directory);
    else if (chmod(directory, S_IRWXU | OTHERS_MAY_ENTER) < 0)
        return error_from_errno("cannot let other users enter %.200s", directory);
    return 0;
}

static int name_is_taken(const struct address *address)
{
    return error_set(EADDRINUSE,
                     "another shmd has the heap '%s' but does not answer; continue it or end it, "
                     "or choose another name with --heap",
                     address->name);
}

/* The lock file alone would not do. A shmd whose files were just removed still has the name. */
static int check_spare_file(const struct address *address, bool has_stored_heap)
{
    struct spare_file spare = spare_file_of(address);
    if (spare_file_is_held(&spare, HOLDER_KEEPER) || spare_file_is_held(&spare, HOLDER_BROKER))
        return name_is_taken(address);
    if (!has_stored_heap && spare_file_is_held(&spare, HOLDER_STORE))
        return error_set(EADDRINUSE,
                         "systemd keeps the heap '%s' for a service that is restarting; wait for "
                         "it, or end it with `systemctl stop`",
                         address->name);
    return 0;
}

/* A shmd removes the lock file before it unlocks it. If we lock a file that was removed in
 * between, the lock excludes nobody, so that counts as a failure. */
static int try_lock(const struct address *address)
{
    int lock = socket_file_open(address, LOCK_FILE, O_RDWR);
    if (lock < 0)
        return -1;
    if (flock(lock, LOCK_EX | LOCK_NB) == 0 && socket_file_is(address, LOCK_FILE, lock))
        return lock;
    close(lock);
    return name_is_taken(address);
}

static bool rival_answers(const struct address *address)
{
    struct exchange status = {.kind = REQUEST_STATUS, .timeout_ms = STATUS_TIMEOUT_MS};
    bool answers = exchange_run(address, &status) == 0 || status.reply.length > 0;
    packet_close_fds(&status.reply);
    return answers;
}

static int take_lock(const struct address *address, bool has_stored_heap)
{
    uint64_t deadline = deadline_after(PREDECESSOR_PATIENCE_MS);
    for (;;) {
        int lock = check_spare_file(address, has_stored_heap) < 0 ? -1 : try_lock(address);
        if (lock >= 0 || errno != EADDRINUSE || deadline_left_ms(deadline) == 0)
            return lock;
        if (rival_answers(address))
            return error_set(EALREADY,
                             "another shmd already serves the heap '%s'; use it, stop it with "
                             "`shmctl stop`, or choose another name with --heap",
                             address->name);
        poll(NULL, 0, RETRY_PAUSE_MS);
    }
}

static bool someone_listens(const char *path)
{
    int probe = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return true;
    bool listens = packet_connect(probe, path) == 0 || (errno != ECONNREFUSED && errno != ENOENT);
    close(probe);
    return listens;
}

static int remove_stale_socket(const struct address *address)
{
    struct stat status;
    const char *shown = address->shown;
    if (lstat(address->path, &status) < 0)
        return 0;
    if (!S_ISSOCK(status.st_mode))
        return error_set(EEXIST, "%s exists and is not a socket; move it, or choose another name",
                         shown);
    if (status.st_uid != geteuid())
        return error_set(EACCES, "the socket %s belongs to user %u; choose another name", shown,
                         (unsigned)status.st_uid);
    uint64_t deadline = deadline_after(PREDECESSOR_PATIENCE_MS);
    while (someone_listens(address->path)) {
        if (deadline_left_ms(deadline) == 0)
            return error_set(
                EADDRINUSE, "another program listens on %s; end it, or choose another name", shown);
        poll(NULL, 0, RETRY_PAUSE_MS);
    }
    if (unlink(address->path) < 0)
        return error_from_errno("cannot remove the stale socket %s", shown);
    return 0;
}

/* If other users are allowed, anyone may connect, and the broker checks each peer's
 * credentials. */
static mode_t socket_mode(bool shared)
{
    return shared ? DEFFILEMODE : S_IRUSR | S_IWUSR;
}

static int bind_directly(int listener, const char *path)
{
    struct sockaddr_un own = packet_address(path);
    return bind(listener, (struct sockaddr *)&own, sizeof own);
}

/* A path that is too long for bind is made under a short name, through /proc, and then renamed. */
static int bind_to(int listener, const struct address *address)
{
    if (packet_address_fits(address->path))
        return bind_directly(listener, address->path);
    int directory = socket_directory_open(address);
    if (directory < 0)
        return -1;
    char temporary[ADDRESS_SHOWN_BYTES];
    (void)snprintf(temporary, sizeof temporary, "%s/.shmd-%08x", procfd_path(directory).text,
                   arc4random());
    int result = bind_directly(listener, temporary);
    if (result == 0 && (result = rename(temporary, address->path)) < 0)
        unlink(temporary);
    close(directory);
    return result;
}

static int listen_on(const struct address *address, bool shared)
{
    if (remove_stale_socket(address) < 0)
        return -1;
    int listener = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (listener < 0)
        return error_from_errno("cannot make a socket");
    mode_t mask = umask(ACCESSPERMS & ~socket_mode(shared));
    bool listens = bind_to(listener, address) == 0 && listen(listener, SOMAXCONN) == 0;
    umask(mask);
    if (listens)
        return listener;
    close(listener);
    return error_from_errno("cannot listen on %s", address->shown);
}

int listener_open(struct listener *listener, const struct address *address,
                  const struct access_rules *rules, bool has_stored_heap)
{
    bool shared = rules->count > 0;
    if (prepare_directory(address, shared) < 0)
        return -1;
    listener->lock = take_lock(address, has_stored_heap);
    if (listener->lock < 0)
        return -1;
    listener->socket = listen_on(address, shared);
    if (listener->socket >= 0)
        return 0;
    socket_file_remove(address, LOCK_FILE);
    close(listener->lock);
    return -1;
}

/* Whether clients run that have no lock on the clients file. The file is kept for them too, since
 * shmstat and the next shmd find their heap by its record. */
static bool may_have_unlocked_clients(const struct address *address, int clients)
{
    struct spare_file spare = spare_file_of(address);
    if (spare_file_has_clients(&spare))
        return true;
    struct recorded_heap record;
    clients_file_read(clients, &record);
    int found =
        clients_file_is_incomplete(clients) ? procfd_find_anywhere(is_recorded_heap, &record) : -1;
    if (found >= 0)
        close(found);
    return found >= 0;
}

static void remove_files(const struct address *address)
{
    unlink(address->path);
    int clients = socket_file_open(address, CLIENTS_FILE, O_RDWR);
    if (clients >= 0) {
        if (!clients_file_has_anyone(clients) && !may_have_unlocked_clients(address, clients))
            socket_file_remove(address, CLIENTS_FILE);
        close(clients);
    }
    socket_file_remove(address, LOCK_FILE);
}

int listener_take_over(struct listener *listener, int *heap, const struct address *address,
                       const struct access_rules *rules)
{
    struct exchange relief = {.kind = REQUEST_RELIEVE, .timeout_ms = EXCHANGE_HANDOVER_PATIENCE_MS};
    if (exchange_run(address, &relief) < 0)
        return -1;
    listener->lock = packet_take_fd(&relief.reply, HANDED_LOCK);
    listener->socket = packet_take_fd(&relief.reply, HANDED_LISTENER);
    *heap = packet_take_fd(&relief.reply, HANDED_HEAP);
    /* Listening again makes this process the one that clients see behind the socket. */
    if (listen(listener->socket, SOMAXCONN) < 0 ||
        chmod(address->path, socket_mode(rules->count > 0)) < 0)
        cli_say("warning: cannot renew the socket %s", address->shown);
    return 0;
}

int listener_hand_over(const struct listener *listener, int heap, int asker)
{
    const int fds[] = {
        [HANDED_LOCK] = listener->lock, [HANDED_LISTENER] = listener->socket, [HANDED_HEAP] = heap};
    return reply_success(asker, fds, heap >= 0 ? HANDED_HEAP + 1 : HANDED_HEAP);
}

bool listener_has_name(const struct listener *listener, const struct address *address)
{
    return socket_file_is(address, LOCK_FILE, listener->lock);
}

int listener_restore_lock(const struct address *address, const struct access_rules *rules)
{
    /* The broker is given a path, but anyone may have made this directory since it was removed. */
    struct address checked = *address;
    checked.implied = address_is_in_default_directory(address);
    return prepare_directory(&checked, rules->count > 0) < 0 ? -1 : try_lock(address);
}

bool listener_is_reachable(const struct address *address, ino_t *known)
{
    struct stat file;
    if (lstat(address->path, &file) < 0)
        return errno != ENOENT && errno != ENOTDIR;
    if (file.st_ino != *known && !someone_listens(address->path))
        return false;
    *known = file.st_ino;
    return true;
}

int listener_restore_socket(const struct address *address, const struct access_rules *rules)
{
    return listen_on(address, rules->count > 0);
}

void listener_close(struct listener *listener, const struct address *address)
{
    spare_files_remove_unused();
    if (listener_has_name(listener, address))
        remove_files(address);
    close(listener->socket);
    close(listener->lock);
}

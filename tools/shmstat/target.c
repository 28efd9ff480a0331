/* Finding a heap. */
#include "tools/shmstat/target.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "command/clients_file.h"
#include "command/socket_files.h"
#include "heap/base/heap_clock.h"
#include "migrate/copy.h"
#include "migrate/migrate.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/procfd.h"
#include "wire/exchange.h"

/* A broker that runs answers well within this. One that does not is worked round. */
enum { PROMPT_ANSWER_MS = 300 };

static int adopt(struct target *target, int fd)
{
    if (fd < 0)
        return -1;
    if (heap_open(&target->heap, fd, HEAP_READ_ONLY) == 0) {
        heap_clock_note_boot(&target->heap);
        return 0;
    }
    close(fd);
    return -1;
}

static int ask_broker(const struct address *address, int timeout_ms)
{
    struct exchange exchange = {.kind = REQUEST_ATTACH_READONLY, .timeout_ms = timeout_ms};
    if (exchange_run(address, &exchange) < 0)
        return -1;
    int fd = packet_take_fd(&exchange.reply, 0);
    packet_close_fds(
        &exchange.reply); /* with the lock on the clients file: an onlooker is not a client */
    return fd < 0 ? error_set(EBADMSG, "the broker sent no heap; restart shmd") : fd;
}

static int open_without_blocking(const char *path)
{
    return open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
}

/* The clients file says which heap the name has. */
static int find_without_broker(const struct address *address)
{
    struct stat directory;
    struct recorded_heap record;
    if (address_stat_directory(address, &directory) < 0)
        return -1;
    int clients = socket_file_peek(address, CLIENTS_FILE);
    if (clients < 0)
        return -1;
    clients_file_read(clients, &record);
    close(clients);
    if (!record.backing[0])
        return procfd_find_anywhere(is_recorded_heap, &record);

    int fd = open_without_blocking(record.backing);
    if (fd < 0 || is_recorded_heap(fd, &record))
        return fd;
    close(fd);
    return -1;
}

static int find_by_address(struct target *target, const struct address *address)
{
    uint64_t asked_at = clock_now();
    int fd = ask_broker(address, PROMPT_ANSWER_MS);
    int code = errno;
    if (fd >= 0 || (code != ENOENT && code != ETIMEDOUT && code != EAGAIN))
        return fd;

    char reason[PROTOCOL_TEXT_BYTES];
    (void)snprintf(reason, sizeof reason, "%s", error_text());
    target->unanswered_at = code == ETIMEDOUT ? asked_at : 0;
    fd = find_without_broker(address);
    return fd >= 0 ? fd : error_set(code, "%s", reason);
}

int target_try_by_name(struct target *target, const char *name)
{
    struct address address;
    *target = (struct target){0};
    if (address_resolve(&address, name) < 0)
        return -1;
    (void)snprintf(target->name, sizeof target->name, "%s",
                   strcmp(address.name, address.shown) == 0 ? address.path : address.name);
    return adopt(target, find_by_address(target, &address));
}

int target_open_by_name(struct target *target, const char *name)
{
    struct address address;
    if (target_try_by_name(target, name) == 0)
        return 0;
    if (errno != ETIMEDOUT || address_resolve(&address, name) < 0)
        return -1;
    return adopt(target, ask_broker(&address, EXCHANGE_PATIENCE_MS));
}

/* A damaged heap counts, so that the error is about the damage. */
static bool is_heap(int fd, void *unused)
{
    struct identity identity;
    (void)unused;
    return heap_identify(fd, &identity) == 0 || errno == EUCLEAN || errno == EPROTO;
}

/* A memfd's link reads "/memfd:libshm:SOCKET (deleted)". */
static void name_after_file(struct target *target, int fd)
{
    static const char prefix[] = "/memfd:" PROCFD_MEMFD_PREFIX;
    char link[PATH_MAX] = "";
    if (readlink(procfd_path(fd).text, link, sizeof link - 1) < 0)
        return;
    bool is_memfd = strncmp(link, prefix, strlen(prefix)) == 0;
    if (is_memfd && strrchr(link, ' '))
        *strrchr(link, ' ') = '\0';
    (void)snprintf(target->name, sizeof target->name, "%s", link + (is_memfd ? strlen(prefix) : 0));
}

int target_open_by_pid(struct target *target, pid_t pid)
{
    *target = (struct target){0};
    if (adopt(target, procfd_find(pid, PROCFD_ALL_REGULAR, is_heap, NULL)) < 0)
        return -1;
    name_after_file(target, target->heap.fd);
    return 0;
}

int target_open_by_file(struct target *target, const char *path)
{
    *target = (struct target){0};
    (void)snprintf(target->name, sizeof target->name, "%s", path);
    int fd = open_without_blocking(path);
    if (fd < 0)
        return error_from_errno("cannot open %s", path);
    if (migration_is_needed(fd)) {
        int original = fd;
        fd = migrated_copy(original);
        close(original);
    }
    return adopt(target, fd) == 0 ? 0 : error_set(errno, "%s: %s", path, error_text());
}

void target_close(struct target *target)
{
    heap_close(&target->heap);
}

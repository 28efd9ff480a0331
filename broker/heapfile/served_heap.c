/* Takes and gives up a heap. Every step may be repeated, so a broker killed at any point of a
 * recovery leaves its successor nothing special to do. */
#include "broker/heapfile/served_heap.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/file.h>
#include <unistd.h>

#include "broker/heapfile/backing.h"
#include "broker/heapfile/create.h"
#include "broker/heapfile/old_format.h"
#include "broker/heapfile/recovery.h"
#include "command/cgroup.h"
#include "command/cli.h"
#include "heap/base/clients.h"
#include "heap/page/prefault.h"
#include "heap/span/mheap.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/size.h"
#include "os/tether.h"

enum {
    PREDECESSOR_PATIENCE_MS = 500, /* a killed shmd's locks end some milliseconds apart */
    TETHER_PATIENCE_MS = 1000,
    RETRY_PAUSE_MS = 2,
    LIMIT_PATIENCE_MS = 1000,
    OTHERS_MAY_WRITE = S_IWGRP | S_IWOTH,
};

int served_heap_open(struct served_heap *served, const struct options *options,
                     const struct handoff *handoff)
{
    *served = (struct served_heap){.options = options, .reason = handoff->reason};
    return name_clients_open(&served->clients, &options->address,
                             listener_has_name(&handoff->listener, &options->address));
}

static const char *file_name(const struct served_heap *served)
{
    return served->options->backing[0] ? served->options->backing : "of this heap";
}

/* The keeper shares this open file description, so the lock stays held between one broker and the
 * next. */
static int exclude_other_brokers(const struct served_heap *served, int fd)
{
    uint64_t deadline = deadline_after(PREDECESSOR_PATIENCE_MS);
    while (flock(fd, LOCK_EX | LOCK_NB) < 0) {
        if (errno != EWOULDBLOCK)
            return error_from_errno("cannot lock the file %s", file_name(served));
        if (deadline_left_ms(deadline) == 0)
            return error_set(EBUSY, "another shmd is using the file %s; stop it, or use another",
                             file_name(served));
        poll(NULL, 0, RETRY_PAUSE_MS);
    }
    return 0;
}

/* A reader could reopen its descriptor for writing if the file's mode let it. The mode is never
 * widened again: readers admitted by an earlier shmd may still run. */
static int confine_readers(const struct served_heap *served, int fd)
{
    struct stat file;
    if (!access_has_readers(&served->options->access))
        return 0;
    if (fstat(fd, &file) < 0 || ((file.st_mode & OTHERS_MAY_WRITE) &&
                                 fchmod(fd, file.st_mode & ~(mode_t)OTHERS_MAY_WRITE) < 0))
        return error_from_errno("cannot keep read-only users from writing to the heap's file");
    return 0;
}

static int record_in_clients_file(struct served_heap *served, int fd)
{
    const struct options *options = served->options;
    if (served->reason == START_FIRST && !options->new_heap &&
        name_clients_exist(&served->clients) && !recovery_is_recorded(&served->clients, fd))
        return error_set(EEXIST,
                         "clients of %s still use another heap; let them end, or pass --new-heap "
                         "to leave them with it",
                         options->address.shown);
    return recovery_record(&served->clients, fd);
}

static int prepare_file(struct served_heap *served, int fd)
{
    struct identity identity;
    if (heap_identify(fd, &identity) < 0 || exclude_other_brokers(served, fd) < 0)
        return -1;
    bool file_backed = identity.flags & HEAP_FILE_BACKED;
    if (file_backed && served->reason == START_FIRST && !served->options->accept_unclean &&
        backing_check_clean(fd, file_name(served)) < 0)
        return -1;
    if (record_in_clients_file(served, fd) < 0 || confine_readers(served, fd) < 0)
        return -1;
    if (old_format_check(fd, served->reason,
                         name_clients_include(&served->clients, CLIENT_WRITER)) < 0 ||
        (file_backed && backing_begin_use(fd, file_name(served)) < 0))
        return -1;
    return old_format_migrate(fd);
}

/* Retries, because the broker waits only briefly for a lock, and the clients of a recovered heap
 * may be holding it. */
static int set_limit(struct heap *heap, uint64_t limit)
{
    uint64_t deadline = deadline_after(LIMIT_PATIENCE_MS);
    while (atomic_load(&heap->header->mheap.limit) != limit && mheap_set_limit(heap, limit) < 0)
        if (errno != ETIMEDOUT || deadline_left_ms(deadline) == 0)
            return -1;
    return 0;
}

/* Only a new shmd does this: a restart of the broker must not undo `shmctl limit`. */
static void apply_settings(struct heap *heap, const struct options *options)
{
    if (options->limit && set_limit(heap, options->limit) < 0)
        cli_say("warning: the heap keeps its limit, because %s", error_text());
    if (options->capacity > heap->capacity)
        cli_say("warning: the heap keeps the capacity of %s that it was made with",
                size_format(heap->capacity).text);
    if (options->has_gc_percent)
        atomic_store(&heap->header->gc.percent, options->gc_percent);
    if (options->huge_pages != HUGE_NOT_GIVEN && prefault_is_possible(heap))
        atomic_store(&heap->header->huge_page_limit, create_huge_page_limit(options));
    if (!heap->file_backed)
        cgroup_warn_if_exceeded(atomic_load(&heap->header->mheap.limit));
}

static void report(const char *line)
{
    cli_say("%s", line);
}

int served_heap_begin(struct served_heap *served, int fd)
{
    if (prepare_file(served, fd) < 0)
        return -1;
    int own = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (own < 0)
        return error_from_errno("cannot keep the heap's descriptor");
    if (heap_open(&served->heap, own, HEAP_WRITABLE) < 0) {
        close(own);
        return -1;
    }
    served->upkeep = upkeep_start(&served->heap, report);
    if (!served->upkeep) {
        heap_close(&served->heap);
        return -1;
    }
    if (served->reason == START_FIRST)
        apply_settings(&served->heap, served->options);
    return 0;
}

/* True if any process can still write to the heap. The leases alone would miss a fork child that
 * has not joined yet, which only has the lock on the clients file. That file alone would miss a
 * client that attached to this backing file under another heap name. */
static bool writers_remain(const struct served_heap *served)
{
    struct flock lease = {.l_type = F_RDLCK, .l_whence = SEEK_SET};
    return name_clients_include(&served->clients, CLIENT_WRITER) ||
           fcntl(served->heap.fd, F_OFD_GETLK, &lease) < 0 || lease.l_type != F_UNLCK;
}

/* On overlayfs a client's lease outlasts its exit by some milliseconds. Without this wait, a stop
 * that follows the last client at once would not write the file out. */
static bool writers_have_ended(const struct served_heap *served)
{
    uint64_t deadline = deadline_after(tether_is_needed(served->heap.fd) ? TETHER_PATIENCE_MS : 0);
    while (writers_remain(served)) {
        if (deadline_left_ms(deadline) == 0)
            return false;
        poll(NULL, 0, RETRY_PAUSE_MS);
    }
    return true;
}

/* The table also has the writers whose locks were on a clients file that has been removed. */
bool served_heap_has_clients(const struct served_heap *served)
{
    for (uint32_t slot = BROKER_SLOT + 1; slot < heap_client_count(&served->heap); slot++)
        if (client_in_slot(&served->heap, slot))
            return true;
    return name_clients_exist(&served->clients);
}

int served_heap_end(struct served_heap *served, int control)
{
    int result = 0;
    if (served->upkeep) {
        upkeep_stop(served->upkeep);
        if (served->heap.file_backed && writers_have_ended(served)) {
            keeper_message_send(control, KEEPER_SYNCING, -1);
            result = backing_end_use(served->heap.fd, file_name(served));
        }
        heap_close(&served->heap);
    }
    name_clients_close(&served->clients);
    return result;
}

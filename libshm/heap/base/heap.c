/* Formatting, checking and mapping a heap's file. */
#include "heap/base/heap.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/base/hash.h"
#include "os/clock.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "os/mem.h"

/* The default capacity is at least this. Valgrind can still map it, and it leaves room for most
 * later raises of the limit. */
#define USUAL_CAPACITY ((uint64_t)16 << 30)

/* The most that the record space may take. Its 32-bit record numbers could address 256 GiB. */
#define MAX_RECORD_BYTES ((uint64_t)128 << 30)

/* Each summary of an arena or a group has this much room in the file, and uses 8 bytes of it. */
enum { SUMMARY_ROOM = 12 };

/* A process that is merely waiting for a processor holds a lock for far less than this. */
enum { CLIENT_PATIENCE_MS = 2000 };

/* Where the tables of one page space lie. */
struct space_plan {
    uint64_t pages, arenas, arena_summaries, group_summaries;
};

/* The offset of everything whose place depends on the capacity. */
struct plan {
    struct space_plan objects, records;
    uint64_t page_map, spans, set_levels[SET_LEVELS], record_pages, record_space, end;
};

static uint64_t place_table(uint64_t *end, uint64_t count, uint64_t item_bytes)
{
    uint64_t offset = *end;
    *end += round_up(count * item_bytes, PAGE_BYTES);
    return offset;
}

static struct space_plan place_space(uint64_t *end, uint64_t bytes)
{
    struct space_plan space = {.pages = bytes / PAGE_BYTES};
    uint64_t groups = space.pages / ARENA_PAGES / GROUP_ARENAS + 1;
    space.group_summaries = place_table(end, groups * (1 + GROUP_ARENAS), SUMMARY_ROOM);
    space.arena_summaries = space.group_summaries + groups * sizeof(uint64_t);
    space.arenas = place_table(end, space.pages / ARENA_PAGES + 1, sizeof(struct heap_arena));
    return space;
}

static struct plan plan_layout(uint64_t capacity)
{
    /* The record space is half the capacity. Slot bytes take at most a quarter of the objects'
     * size, and the other quarter is for all other records. */
    uint64_t record_bytes = min_u64(round_up(capacity / 2, CHUNK_BYTES), MAX_RECORD_BYTES);
    struct plan plan = {.end = OBJECTS_OFFSET + capacity + HUGE_PAGE_BYTES};

    plan.objects = place_space(&plan.end, OBJECTS_OFFSET + capacity);
    plan.records = place_space(&plan.end, record_bytes);
    plan.page_map = place_table(&plan.end, plan.objects.pages, sizeof(uint32_t));
    plan.spans = place_table(&plan.end, plan.objects.pages, sizeof(struct mspan));
    uint64_t rows = plan.objects.pages;
    for (int level = 0; level < SET_LEVELS; level++) {
        rows = rows / 64 + 1;
        plan.set_levels[level] = place_table(&plan.end, rows, SET_COLUMNS * sizeof(uint64_t));
    }
    plan.record_pages = place_table(&plan.end, plan.records.pages, sizeof(struct record_page));
    plan.record_space = round_up(plan.end, HUGE_PAGE_BYTES);
    plan.end = plan.record_space + record_bytes;
    return plan;
}

uint64_t heap_default_capacity(uint64_t limit)
{
    return limit > MAX_CAPACITY / 2 ? MAX_CAPACITY : max_u64(2 * limit, USUAL_CAPACITY);
}

uint64_t heap_file_bytes(uint64_t capacity)
{
    return plan_layout(round_up(capacity, CHUNK_BYTES)).end;
}

uint64_t identity_checksum(const struct identity *identity)
{
    size_t from = offsetof(struct identity, version);
    return hash_bytes((const char *)identity + from, offsetof(struct identity, checksum) - from);
}

static int write_header(int fd, const void *data, size_t bytes)
{
    ssize_t written = pwrite(fd, data, bytes, 0);
    if (written >= 0 && (size_t)written != bytes)
        errno = ENOSPC;
    return (size_t)written == bytes ? 0 : error_from_errno("cannot write the heap's header");
}

int heap_format(int fd, const struct heap_config *config)
{
    if (config->limit < MIN_LIMIT || config->limit > config->capacity ||
        config->capacity > MAX_CAPACITY)
        return error_set(ERANGE,
                         "a limit of %" PRIu64 " bytes with a capacity of %" PRIu64
                         " is out of range; choose 1 MiB <= limit <= capacity <= 1 TiB",
                         config->limit, config->capacity);

    struct heap_header header = {
        .identity = {.version = FORMAT_VERSION,
                     .flags = config->file_backed ? HEAP_FILE_BACKED : 0,
                     .capacity = round_up(config->capacity, CHUNK_BYTES),
                     .created_at = clock_wall()},
        .client_count = 1,
        .thread_count = 1,
        .huge_page_limit = config->file_backed ? 0 : config->huge_page_limit,
        .gc = {.epoch = 1, .percent = config->gc_percent, .trigger = MIN_LIMIT},
        .mheap = {.limit = config->limit, .span_count = 1},
    };
    if (getrandom(&header.identity.id, sizeof header.identity.id, 0) < 0)
        return error_from_errno("cannot draw the heap's id");
    header.identity.checksum = identity_checksum(&header.identity);

    if (ftruncate(fd, (off_t)heap_file_bytes(config->capacity)) != 0)
        return error_from_errno("cannot size the heap's file");
    if (write_header(fd, &header, sizeof header) != 0)
        return -1;
    return write_header(fd, FORMAT_MAGIC, sizeof header.identity.magic);
}

int heap_identify(int fd, struct identity *identity)
{
    struct stat file;
    *identity = (struct identity){0};
    if (fstat(fd, &file) != 0)
        return error_from_errno("cannot examine the heap's file");
    ssize_t got = S_ISREG(file.st_mode) ? pread(fd, identity, sizeof *identity, 0) : 0;
    if (got < 0)
        return error_from_errno("cannot read the heap's header");
    if (memcmp(identity->magic, FORMAT_MAGIC, sizeof identity->magic) != 0)
        return error_set(EINVAL, "the file is not a libshm heap; check its path");
    if ((size_t)got < sizeof *identity)
        return error_set(EUCLEAN, "the heap's file is truncated within its header; restore it");
    if (identity->version < OLDEST_FORMAT_VERSION || identity->version > FORMAT_VERSION)
        return error_set(EPROTO,
                         "the heap has format version %" PRIu32 " and this libshm reads format "
                         "version %d; use the release that made it, or a later one",
                         identity->version, FORMAT_VERSION);
    if (identity->checksum != identity_checksum(identity) || identity->capacity == 0 ||
        identity->capacity > MAX_CAPACITY || identity->capacity % CHUNK_BYTES != 0)
        return error_set(EUCLEAN, "the heap's header is damaged; restore it or start a new heap");
    uint64_t needed = heap_file_bytes(identity->capacity);
    if ((uint64_t)file.st_size < needed)
        return error_set(EUCLEAN,
                         "the heap's file is truncated: it has %jd of %" PRIu64
                         " bytes; restore it or start a new heap",
                         (intmax_t)file.st_size, needed);
    return 0;
}

static struct pagealloc view_space(char *base, const struct space_plan *plan)
{
    return (struct pagealloc){
        .arenas = (void *)(base + plan->arenas),
        .arena_summaries = (void *)(base + plan->arena_summaries),
        .group_summaries = (void *)(base + plan->group_summaries),
        .end = (uint32_t)plan->pages,
    };
}

static void locate_tables(struct heap *heap, const struct plan *plan)
{
    char *base = heap->base;
    heap->header = (void *)base;
    heap->clients = (void *)(base + CLIENTS_OFFSET);
    heap->threads = (void *)(base + THREADS_OFFSET);
    heap->first_holds = (void *)(base + FIRST_HOLDS_OFFSET);
    heap->page_map = (void *)(base + plan->page_map);
    heap->spans = (void *)(base + plan->spans);
    for (int level = 0; level < SET_LEVELS; level++)
        heap->set_levels[level] = (void *)(base + plan->set_levels[level]);
    heap->record_pages = (void *)(base + plan->record_pages);

    heap->objects = view_space(base, &plan->objects);
    heap->objects.id = SPACE_OBJECTS;
    heap->objects.opened = &heap->header->mheap.opened[SPACE_OBJECTS];
    heap->objects.first = OBJECTS_OFFSET / PAGE_BYTES;
    heap->records = view_space(base, &plan->records);
    heap->records.id = SPACE_RECORDS;
    heap->records.opened = &heap->header->mheap.opened[SPACE_RECORDS];
    heap->records.offset = plan->record_space;
    heap->records.first = 1; /* so that record 0 can mean none */
}

int heap_open(struct heap *heap, int fd, unsigned flags)
{
    struct identity identity;
    struct stat file;
    if (heap_identify(fd, &identity) != 0)
        return -1;
    if (!identity_is_current(&identity) && !(flags & HEAP_ANY_FORMAT))
        return error_set(EPROTO,
                         "the heap has yet to be migrated from format version %d to %d; start "
                         "shmd on it, or run `shmctl restart`",
                         OLDEST_FORMAT_VERSION, FORMAT_VERSION);
    if (fstat(fd, &file) != 0)
        return error_from_errno("cannot examine the heap's file");

    struct plan plan = plan_layout(identity.capacity);
    bool writable = flags & HEAP_WRITABLE;
    char *base = mem_reserve(fd, plan.end, writable ? PROT_READ | PROT_WRITE : PROT_READ);
    if (!base)
        return error_from_errno("cannot map the heap's %" PRIu64 " MiB of address space (check "
                                "ulimit -v, or give shmd a smaller --capacity)",
                                plan.end >> 20);
    *heap = (struct heap){
        .base = base,
        .bytes = plan.end,
        .capacity = identity.capacity,
        .writable = writable,
        .file_backed = identity.flags & HEAP_FILE_BACKED,
        .patience_ms = CLIENT_PATIENCE_MS,
        .fd = fd,
        .device = file.st_dev,
        .inode = file.st_ino,
    };
    locate_tables(heap, &plan);
    return 0;
}

bool heap_is_file(const struct heap *heap, int fd)
{
    struct stat file;
    return fd >= 0 && fstat(fd, &file) == 0 && file.st_dev == heap->device &&
           file.st_ino == heap->inode;
}

bool heap_owns_fd(const struct heap *heap, int fd)
{
    return heap_is_file(heap, fd) && fd_has_mark(fd, heap->fd_mark);
}

void heap_close(struct heap *heap)
{
    if (heap_owns_fd(heap, heap->fd))
        close(heap->fd);
    mem_unmap(heap->base, heap->bytes);
    heap->base = NULL;
    if (heap->lock_notes)
        mem_unmap((void *)heap->lock_notes, LOCK_NOTES_BYTES);
}

static int replace_fd(struct heap *heap, int fd)
{
    int fetched = heap->fetch_fd ? heap->fetch_fd(heap) : -1;
    if (fetched >= 0)
        lseek(fetched, heap->fd_mark, SEEK_SET);
    if (fetched < 0 || fetched == fd || atomic_compare_exchange_strong(&heap->fd, &fd, fetched))
        return fetched;
    if (fd != fetched)
        close(fetched); /* another thread was quicker */
    return fd;
}

int heap_fd(struct heap *heap)
{
    int fd = heap->fd;
    if (heap_owns_fd(heap, fd))
        return fd;
    int cancel_state; /* the caller may hold a lock */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    fd = replace_fd(heap, fd);
    pthread_setcancelstate(cancel_state, NULL);
    return fd;
}

bool heap_damaged(const struct heap *heap, const char *what)
{
    if (heap->writable)
        atomic_fetch_add(&heap->header->counters.damage_reports, 1);
    if (heap->on_damage)
        heap->on_damage(what);
    return false;
}

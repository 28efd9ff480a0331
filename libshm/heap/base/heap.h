/* One process's view of a heap: the mapping, where its tables lie, and who this process is.
 *
 * Every bound here is computed from the capacity when the heap is opened and kept in private
 * memory. So an index that has been checked against them stays inside the mapping, whatever is
 * written over the heap later. */
#ifndef SHM_HEAP_BASE_HEAP_H
#define SHM_HEAP_BASE_HEAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#include "heap/base/layout.h"
#include "os/arithmetic.h"
#include "os/atomics.h"

/* A page space and its tables. Page p is at `offset` + p * PAGE_BYTES. */
struct pagealloc {
    enum space id;
    _Atomic uint32_t *opened;
    struct heap_arena *arenas;
    _Atomic uint64_t *arena_summaries;
    _Atomic uint64_t *group_summaries;
    uint64_t offset;
    uint32_t first, end; /* the pages that can be handed out */
};

/* A private note about a lock lies at the same offset as the lock does in the header. */
#define LOCK_NOTES_BYTES sizeof(struct heap_header)

struct heap {
    char *base; /* first, for shm_ptr */
    uint64_t bytes;
    uint64_t capacity;
    bool writable;
    bool file_backed;

    struct heap_header *header;
    struct client *clients;
    struct thread *threads;
    struct first_holds *first_holds;
    _Atomic uint32_t *page_map; /* a page's span. Stale in free pages and inside large spans. */
    struct mspan *spans;        /* objects.end of them; number 0 stays zero */
    _Atomic uint64_t *set_levels[SET_LEVELS];
    struct record_page *record_pages;
    struct pagealloc objects, records;

    uint32_t client; /* this process's client id; 0 until it has claimed a slot */
    int patience_ms; /* after this long, the holder of a lock is taken to be stopped */
    _Atomic uint64_t *_Atomic lock_notes; /* NULL until the first wait; see lock.c */
    _Atomic int fd;                       /* use heap_fd: the host may have closed it */
    off_t fd_mark; /* if not 0, the mark that tells `fd` from the host's own (see fd_mark) */
    dev_t device;
    ino_t inode;
    uint64_t boot; /* 0, or what heap_clock_note_boot found */

    int (*fetch_fd)(struct heap *heap);  /* optional: a new descriptor, or -1 */
    void (*on_damage)(const char *what); /* optional */
};

struct heap_config {
    uint64_t limit;
    uint64_t capacity; /* the most that the limit can ever be; rounded up to whole chunks */
    /* While no more bytes than this are in use, fresh memory may be put on huge pages. Keep it
     * well under the memory that the host really has. 0 turns huge pages off. */
    uint64_t huge_page_limit;
    int gc_percent;
    /* The heap is a file on disk. All its blocks are allocated and must stay so, or a write through
     * the mapping could fail on a full disk. */
    bool file_backed;
};

/* A capacity that lets a memfd heap's limit be raised a good way. Address space is all it costs. */
uint64_t heap_default_capacity(uint64_t limit);

/* The length of the file of a heap with this capacity. */
uint64_t heap_file_bytes(uint64_t capacity);

/* Sizes and formats a file that reads as all zero. The magic number is the commit point. */
int heap_format(int fd, const struct heap_config *config);

/* Reads and checks a file's identity and length. EINVAL: not a heap. EPROTO: a format that can
 * be neither opened nor migrated. EUCLEAN: truncated, or damaged. */
int heap_identify(int fd, struct identity *identity);

uint64_t identity_checksum(const struct identity *identity);

/* False if the heap must be migrated before it is used. */
static inline bool identity_is_current(const struct identity *identity)
{
    return identity->version == FORMAT_VERSION && !(identity->flags & HEAP_MIGRATING);
}

enum { HEAP_READ_ONLY = 0, HEAP_WRITABLE = 1, HEAP_ANY_FORMAT = 2 /* for the migration */ };

/* Checks and maps a heap, and writes nothing to it. On success the heap owns `fd`. */
int heap_open(struct heap *heap, int fd, unsigned flags);
void heap_close(struct heap *heap);

/* True if `fd` is a descriptor of this heap's file. */
bool heap_is_file(const struct heap *heap, int fd);

/* True if `fd`, which was once `heap->fd`, is still the library's descriptor, and has not been
 * closed or reused by the program. */
bool heap_owns_fd(const struct heap *heap, int fd);

/* A descriptor of the heap's file that holds no lease, or -1 if none can be had. */
int heap_fd(struct heap *heap);

/* Reports a record that cannot be right. The caller leaves that record alone. Returns false. */
__attribute__((cold)) bool heap_damaged(const struct heap *heap, const char *what);

static inline uint64_t heap_offset_of(const struct heap *heap, const volatile void *place)
{
    return (uint64_t)((const volatile char *)place - heap->base);
}

/* These read a count from the header and cap it at the size of its table. A damaged count could
 * otherwise lead a reader through holes in the file, and reading a hole allocates memory. */

static inline uint32_t pagealloc_opened(const struct pagealloc *space)
{
    return min_u32(load_acquire(space->opened), space->end);
}

static inline uint32_t heap_span_count(const struct heap *heap)
{
    return min_u32(load_acquire(&heap->header->mheap.span_count), pagealloc_opened(&heap->objects));
}

static inline uint32_t heap_client_count(const struct heap *heap)
{
    return min_u32(atomic_load(&heap->header->client_count), CLIENT_SLOTS);
}

static inline uint32_t heap_thread_count(const struct heap *heap)
{
    return min_u32(atomic_load(&heap->header->thread_count), THREAD_SLOTS);
}

/* What counts against the limit. While shards are at work it may be off by their transactions. */
static inline uint64_t heap_bytes_in_use(const struct heap *heap)
{
    uint32_t pages = 0;
    for (unsigned shard = 0; shard < MHEAP_SHARDS; shard++)
        pages += load_relaxed(&heap->header->mheap.in_use[shard]);
    return (int32_t)pages < 0 ? 0 : pages * PAGE_BYTES;
}

static inline uint64_t heap_limit(const struct heap *heap)
{
    return load_relaxed(&heap->header->mheap.limit);
}

/* True if no amount of freeing could make room for `size` bytes. */
static inline bool heap_can_never_fit(const struct heap *heap, size_t size)
{
    return size > min_u64(heap_limit(heap), heap->capacity);
}

#endif

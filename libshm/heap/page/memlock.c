/* Prefaulting and locking a heap. */
#include "heap/page/memlock.h"

#include <errno.h>
#include <sys/mman.h>

#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/page/dirty.h"
#include "heap/page/footprint.h"
#include "heap/page/pagealloc.h"
#include "heap/page/shard_tx.h"
#include "os/error.h"
#include "os/mem.h"
#include "os/size.h"

/* This share of the limit holds the slot bytes of a heap full of manual objects of 16 bytes. */
enum { LIMIT_PER_RECORD_BYTE = 16 };

enum { RANGES = FOOTPRINT_RANGES + 3 };

static _Atomic uint32_t *lockers_of(const struct heap *heap)
{
    return (void *)(heap->base + LOCKERS_OFFSET);
}

/* The end of the pages that are locked. It is a multiple of the chunk. */
static uint32_t locked_end(const struct heap *heap, const struct pagealloc *space)
{
    uint64_t pages = load_relaxed(&heap->header->mheap.limit) / PAGE_BYTES;
    pages = space == &heap->objects ? space->first + pages : pages / LIMIT_PER_RECORD_BYTE;
    return (uint32_t)min_u64(round_up(pages, CHUNK_PAGES), space->end);
}

bool memlock_is_held(const struct heap *heap)
{
    uint32_t count = atomic_load(&heap->header->was_locked) ? heap_client_count(heap) : 0;
    for (uint32_t slot = 0; slot < count; slot++) {
        uint32_t id = atomic_load(&lockers_of(heap)[slot]);
        if (id && id == client_in_slot(heap, slot))
            return true;
    }
    return false;
}

bool memlock_covers(const struct heap *heap, const struct pagealloc *space, uint32_t page)
{
    return page < locked_end(heap, space) && memlock_is_held(heap);
}

static bool prepare_chunk(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count)
{
    struct shard_tx tx;
    if (!shard_tx_begin(heap, &tx))
        return false;
    bool locked = shard_tx_lock_pages(&tx, space, page, count, NULL);
    if (locked)
        dirty_mark(heap, space, page, count);
    return shard_tx_end(&tx, locked);
}

/* Opens the pages and marks them dirty, so that they are returned once no one locks them. */
static bool prepare_space(struct heap *heap, struct pagealloc *space, uint32_t end)
{
    for (uint32_t page = space->first; page < end;) {
        uint32_t count = CHUNK_PAGES - page % CHUNK_PAGES;
        lock_forget_busy();
        if (prepare_chunk(heap, space, page, count))
            page += count;
        else if (!lock_outwait(heap))
            return false;
    }
    return true;
}

/* The mheap makes huge pages only of clean ones, and so never will of these. */
static void make_huge_pages(const struct heap *heap, struct file_range objects)
{
    if (objects.bytes > load_relaxed(&heap->header->huge_page_limit))
        return;
    for (uint64_t done = 0; done < objects.bytes; done += HUGE_PAGE_BYTES)
        if (!mem_used_huge(heap->base + objects.offset + done))
            return;
}

static int lock_on_fault(const void *address, size_t bytes)
{
    return mlock2(address, bytes, MLOCK_ONFAULT);
}

/* The sanitizers replace mlock by a function that does nothing. */
static int lock_now(const void *address, size_t bytes)
{
    return mlock2(address, bytes, 0);
}

static bool apply(const struct heap *heap, const struct file_range ranges[RANGES],
                  int (*change)(const void *address, size_t bytes))
{
    for (unsigned i = 0; i < RANGES; i++)
        if (change(heap->base + ranges[i].offset, ranges[i].bytes) != 0)
            return false;
    return true;
}

static int fail(const struct heap *heap, const struct file_range ranges[RANGES], const char *cure)
{
    int code = errno == EPERM ? EPERM : ENOMEM;
    uint64_t bytes = 0;
    for (unsigned i = 0; i < RANGES; i++)
        bytes += ranges[i].bytes;
    apply(heap, ranges, munlock);
    return error_set(code, "cannot lock the heap's %s in memory; %s, or lower the heap's limit",
                     size_format(bytes).text, cure);
}

int memlock_heap(struct heap *heap)
{
    uint32_t objects = locked_end(heap, &heap->objects), records = locked_end(heap, &heap->records);
    struct file_range ranges[RANGES] = {
        {OBJECTS_OFFSET, objects * PAGE_BYTES - OBJECTS_OFFSET},
        {heap->records.offset, records * PAGE_BYTES},
        {0, FIXED_TABLES_END},
    };
    struct footprint tables = footprint_for(heap, (struct demand){objects, records, objects});
    for (unsigned i = 0; i < FOOTPRINT_RANGES; i++)
        ranges[RANGES - FOOTPRINT_RANGES + i] = tables.each[i];

    /* This asks for the right to lock, and takes no memory yet. */
    if (!apply(heap, ranges, lock_on_fault))
        return fail(heap, ranges, "raise `ulimit -l`, grant CAP_IPC_LOCK");

    /* The scavenger reads these under each chunk's lock, which prepare_space takes next. */
    _Atomic uint32_t *entry = &lockers_of(heap)[heap->client % CLIENT_SLOTS];
    atomic_store(&heap->header->was_locked, 1);
    atomic_store(entry, heap->client);
    if (prepare_space(heap, &heap->objects, objects) &&
        prepare_space(heap, &heap->records, records)) {
        make_huge_pages(heap, ranges[0]);
        if (apply(heap, ranges, lock_now))
            return 0;
    }
    atomic_store(entry, 0);
    return fail(heap, ranges, "free some of the host's memory");
}

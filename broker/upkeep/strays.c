/* Removing stray pages. */
#include "broker/upkeep/strays.h"

#include <sys/stat.h>

#include "heap/base/lock.h"
#include "heap/page/footprint.h"
#include "heap/page/memlock.h"
#include "heap/page/pagealloc.h"
#include "os/mem.h"

/* A page in the gap after the header, which only a walk over the whole mapping touches. It is never
 * punched, so every later broker knows of the walk too. Until then nothing is looked for, which
 * saves the time, and keeps a damaged count from making live pages look stray. */
#define TRIPWIRE_OFFSET (OBJECTS_OFFSET / 2)

enum { UNUSED_RANGES = FOOTPRINT_RANGES + 3 };

struct range {
    uint64_t start, end;
};

static struct range unopened(const struct pagealloc *space, uint32_t opened)
{
    return (struct range){pagealloc_offset(space, max_u32(opened, space->first)),
                          pagealloc_offset(space, space->end)};
}

static void list_unused(const struct heap *heap, struct demand demand,
                        struct range ranges[UNUSED_RANGES])
{
    if (memlock_is_held(heap))
        demand.spans = max_u32(demand.spans, demand.object_pages);
    struct footprint used = footprint_for(heap, demand);

    /* The tables are in the order of the file, so each one's unused end reaches to the next. */
    for (unsigned i = 0; i < FOOTPRINT_RANGES; i++)
        ranges[i] = (struct range){used.each[i].offset + used.each[i].bytes,
                                   i + 1 < FOOTPRINT_RANGES ? used.each[i + 1].offset
                                                            : heap->records.offset};
    ranges[FOOTPRINT_RANGES] = (struct range){TRIPWIRE_OFFSET + 1, OBJECTS_OFFSET};
    ranges[FOOTPRINT_RANGES + 1] =
        (struct range){unopened(&heap->objects, demand.object_pages).start, used.each[0].offset};
    ranges[FOOTPRINT_RANGES + 2] = unopened(&heap->records, demand.record_pages);
}

/* Narrows an unused range to whole blocks of the file. True if it then has a stray page. */
static bool has_strays(const struct heap *heap, uint64_t block, struct range *range)
{
    *range = (struct range){round_up(range->start, block), range->end / block * block};
    return range->start < range->end &&
           mem_any_ready(heap->fd, range->start, range->end - range->start);
}

/* Tells each shard_tx how far it may reach during a punch. The heap's size never falls, so
 * what is published stays true of every later punch. */
static struct demand exclude_what_is_used(struct heap *heap)
{
    struct mheap *mheap = &heap->header->mheap;
    struct demand demand = footprint_demand(heap);
    atomic_store(&mheap->unpunched_pages[SPACE_OBJECTS], demand.object_pages);
    atomic_store(&mheap->unpunched_pages[SPACE_RECORDS], demand.record_pages);
    atomic_store(&mheap->unpunched_spans, demand.spans);
    return demand;
}

/* The range is punched in one call, however long it is. The kernel makes faults in it wait for the
 * punch, and that keeps the client from making pages faster than they are removed. */
static bool punch_unused(struct heap *heap, uint64_t block, unsigned index)
{
    struct range ranges[UNUSED_RANGES], *range = &ranges[index];
    struct mheap *mheap = &heap->header->mheap;
    exclude_what_is_used(heap); /* in case the broker is stopped as soon as it has the lock */
    if (!lock_try(heap, &mheap->punch_lock))
        return false;
    /* The lock is taken before the heap's size is read, whereas a shard_tx raises that size
     * before it looks at the lock. So either the punch spares what the shard_tx uses, or the
     * shard_tx keeps away from it. */
    full_fence();
    list_unused(heap, exclude_what_is_used(heap), ranges);
    bool removed = has_strays(heap, block, range) &&
                   mem_unused(heap->fd, range->start, range->end - range->start);
    lock_release(&mheap->punch_lock);
    return removed;
}

bool strays_remove(struct heap *heap)
{
    struct stat file;
    if (heap->file_backed ||
        !(load_relaxed(&heap->header->was_locked) || mem_any_ready(heap->fd, TRIPWIRE_OFFSET, 1)) ||
        fstat(heap->fd, &file) != 0)
        return false;
    /* A memfd's block is a kernel page, or a huge page where the host gives it those unasked. */
    uint64_t block = (uint64_t)file.st_blksize;
    struct range ranges[UNUSED_RANGES];
    list_unused(heap, footprint_demand(heap), ranges);
    bool removed = false;
    for (unsigned i = 0; i < UNUSED_RANGES; i++)
        if (has_strays(heap, block, &ranges[i]) && punch_unused(heap, block, i))
            removed = true;
    return removed;
}

/* Keeping the memory that the kernel holds for the heap near the limit. */
#include "heap/page/resident.h"

#include "heap/page/dirty.h"
#include "heap/page/memlock.h"
#include "heap/page/punch.h"

/* The promise is the limit, a tenth of it, and 2 MiB. Dirty pages may pass the limit by a
 * sixteenth. The tables that grow with the spans take under a fiftieth. */
enum { SLACK_DIVISOR = 16 };

/* Of the 2 MiB, this much is for dirty pages and for the slots of clients and threads. The rest is
 * for the header, the pins and the first pages of the tables. */
#define FIXED_SLACK ((uint64_t)1536 << 10)

/* A thread that has to punch makes this much room at most, which bounds its delay. */
#define LARGEST_BATCH ((uint64_t)16 << 20)

enum {
    /* Others free and take pages during a pass, so one may not be enough. */
    MOST_PASSES = 8,
    /* Pages are punched from the top of a chunk down, in steps of this many. */
    STEP_PAGES = 32,
};

static uint64_t most_dirty(const struct heap *heap)
{
    uint64_t limit = heap_limit(heap);
    uint64_t slots =
        heap_client_count(heap) * (sizeof(struct client) + sizeof(struct first_holds)) +
        heap_thread_count(heap) * sizeof(struct thread);
    return (limit + limit / SLACK_DIVISOR + FIXED_SLACK - min_u64(slots, FIXED_SLACK)) / PAGE_BYTES;
}

struct pass {
    struct shard_tx *tx;
    uint64_t wanted; /* pages that are still to be punched */
    uint64_t stuck;  /* idle pages that no wait would let anyone punch */
    bool met_busy_chunk;
};

static void punch_top_of_chunk(struct pass *pass, struct pagealloc *space, uint32_t first,
                               uint32_t end)
{
    uint32_t idle = 0, page = end;
    while (page > first && idle < pass->wanted) {
        uint32_t step = min_u32(STEP_PAGES, page - first);
        idle += pagealloc_count_idle(space, page - step, page);
        page -= step;
    }
    uint32_t cleaned = punch_locked_pages(pass->tx->heap, space, page, end);
    pass->wanted -= min_u64(pass->wanted, cleaned);
    pass->stuck += idle - cleaned;
}

/* Pages are handed out lowest first, so the highest idle ones are the least likely to be reused. */
static void punch_space(struct pass *pass, struct pagealloc *space)
{
    struct heap *heap = pass->tx->heap;
    uint32_t end = (uint32_t)round_up(pagealloc_high_water(space), CHUNK_PAGES);
    for (; end > space->first && pass->wanted > 0; end -= CHUNK_PAGES) {
        uint32_t first = max_u32(end - CHUNK_PAGES, space->first);
        struct shard_tx other;
        uint32_t idle = pagealloc_count_idle(space, first, end);
        if (idle == 0)
            continue;
        if (!punch_is_safe(heap, space) || memlock_covers(heap, space, first)) {
            pass->stuck += idle; /* whoever has the chunk */
        } else if (shard_tx_has_locked(pass->tx, space, first)) {
            punch_top_of_chunk(pass, space, first, end);
        } else if (punch_begin(heap, space, first, &other)) {
            punch_top_of_chunk(pass, space, first, end);
            shard_tx_end(&other, true);
        } else {
            pass->met_busy_chunk = true;
        }
    }
}

/* Some dirty pages are outside the promise: idle ones that cannot be punched, and records that are
 * allowed past the limit. They are left out of the count, or every call would come here. */
static __attribute__((noinline)) bool punch_idle_pages(struct shard_tx *tx, uint64_t most)
{
    struct heap *heap = tx->heap;
    uint64_t limit = heap_limit(heap) / PAGE_BYTES;
    uint64_t goal = most - min_u64((most - min_u64(most, limit)) / 2, LARGEST_BATCH / PAGE_BYTES);
    uint64_t dirty = dirty_recount(heap, 0), excused = 0;
    for (unsigned passes = 0; passes < MOST_PASSES && dirty > (passes ? most : goal); passes++) {
        struct pass pass = {.tx = tx, .wanted = dirty + excused - goal};
        punch_space(&pass, &heap->objects);
        punch_space(&pass, &heap->records);
        /* The loser of a race for the last room passes the limit too, but only in the count. */
        uint64_t in_use = shards_committed_pages(heap, tx->shard).count;
        excused = min_u64(pass.wanted, pass.stuck + in_use - min_u64(in_use, limit));
        dirty = dirty_recount(heap, excused);
        if (pass.met_busy_chunk)
            break;
    }
    return dirty <= most;
}

bool resident_make_room(struct shard_tx *tx)
{
    const struct heap *heap = tx->heap;
    uint64_t dirty = dirty_bound(heap);
    if (likely(dirty <= heap_limit(heap) / PAGE_BYTES) || heap->file_backed)
        return true;
    uint64_t most = most_dirty(heap);
    return dirty <= most || punch_idle_pages(tx, most);
}

bool resident_add_idle(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count)
{
    struct heap *heap = tx->heap;
    if (dirty_bound(heap) + count > heap_limit(heap) / PAGE_BYTES)
        return false;
    dirty_mark(heap, space, page, count);
    return dirty_bound(heap) <= most_dirty(heap); /* Others may have added theirs meanwhile. */
}

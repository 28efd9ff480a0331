/* Looks at every lock of a heap, again and again, while other programs use it.
 *
 * Each figure is the mean number of locks that were found held, so it is the sum over all workers
 * of the share of its time that each holds them. */
#include "heap/base/lock.h"
#include "insider.h"

enum { MOST_CHUNKS = 4096, LOOKS_PER_POLL = 64, NS_PER_US = 1000 };

static uint64_t shards[MHEAP_SHARDS];
static uint64_t mcentrals[SPAN_CLASSES * MCENTRAL_LOCKS];
static uint64_t chunks[SPACES * MOST_CHUNKS];

static void look_at_chunks(const struct pagealloc *space)
{
    uint32_t count = min_u32(pagealloc_opened(space) / CHUNK_PAGES, MOST_CHUNKS);
    for (uint32_t i = 0; i < count; i++)
        chunks[space->id * MOST_CHUNKS + i] +=
            load_relaxed(&space->arenas[i / ARENA_CHUNKS].locks[i % ARENA_CHUNKS]) != 0;
}

static void look(const struct heap *heap)
{
    const struct heap_header *header = heap->header;
    for (size_t i = 0; i < COUNT_OF(shards); i++)
        shards[i] += lock_holder(&header->shards[i].lock) != 0;
    for (size_t i = 0; i < COUNT_OF(mcentrals); i++)
        mcentrals[i] +=
            lock_holder(&header->mcentrals[i / MCENTRAL_LOCKS].locks[i % MCENTRAL_LOCKS]) != 0;
    look_at_chunks(&heap->objects);
    look_at_chunks(&heap->records);
}

/* The greatest sum over one of the groups of `group` neighbouring locks. */
static double busiest(const uint64_t *held, size_t count, size_t group)
{
    uint64_t most = 0;
    for (size_t first = 0; first < count; first += group) {
        uint64_t sum = 0;
        for (size_t i = first; i < first + group; i++)
            sum += held[i];
        most = max_u64(most, sum);
    }
    return (double)most;
}

void run_locks(void)
{
    const struct heap *heap = &attach_heap()->heap;
    uint64_t pause_ns = option("pause_us") * NS_PER_US;
    double looks = 0;
    announce_ready();
    do {
        for (int i = 0; i < LOOKS_PER_POLL; i++) {
            sleep_ns(pause_ns);
            look(heap);
        }
        looks += LOOKS_PER_POLL;
    } while (!input_ended(0));
    answer("looks", looks);
    answer("all_shards", busiest(shards, COUNT_OF(shards), MHEAP_SHARDS) / looks);
    answer("one_mcentral", busiest(mcentrals, COUNT_OF(mcentrals), MCENTRAL_LOCKS) / looks);
    answer("one_mcentral_lock", busiest(mcentrals, COUNT_OF(mcentrals), 1) / looks);
    answer("one_chunk", busiest(chunks, COUNT_OF(chunks), 1) / looks);
}

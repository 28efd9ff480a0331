/* Grows a heap from nothing under readers, frees everything, and stays attached and idle.
 *
 * Half the bytes are in 1 MiB objects and half in small ones. All are in one list: the first word
 * of each names the one before it, and the second is its own reference. */
#include "probe.h"

#include <stdatomic.h>
#include <string.h>

enum { PREVIOUS, SELF, SMALL_SIZE = 256, READER_PAUSE_NS = 1000000 };

struct growth {
    _Atomic shm_ref newest; /* stored once the object is written */
    _Atomic bool finished;
    _Atomic uint64_t reads;
};

/* Keeps the addresses of the first objects that it sees, and of the newest, and rereads them. */
static void *read_while_growing(void *argument)
{
    enum { KEPT = 1024 };
    struct growth *growth = argument;
    const volatile uint64_t *addresses[KEPT];
    shm_ref refs[KEPT];
    attach_heap(); /* a mapping of its own, made while the heap is small */
    for (size_t seen = 0; !growth->finished; sleep_ns(READER_PAUSE_NS)) {
        shm_ref newest = growth->newest;
        if (!newest)
            continue;
        size_t place = seen < KEPT ? seen++ : KEPT - 1;
        refs[place] = newest;
        addresses[place] = words_of(newest);
        for (size_t i = 0; i < seen; i++)
            if (addresses[i][SELF] != refs[i])
                fail("a reader's pointer went stale");
        growth->reads += seen;
    }
    return NULL;
}

static shm_ref append(shm_ref previous, size_t size)
{
    shm_ref object = must_get(shm_alloc(heap, size));
    memset(shm_ptr(heap, object), 1, size);
    words_of(object)[PREVIOUS] = previous;
    words_of(object)[SELF] = object;
    return object;
}

void run_growth(void)
{
    struct growth *growth = shared_memory(sizeof *growth);
    for (uint64_t i = 0; i < option("readers"); i++)
        child_start(read_while_growing, growth);
    attach_heap();

    uint64_t start = now_ns();
    shm_ref last = 0;
    for (uint64_t mib = 0; mib < option("mib"); mib += 2) {
        last = append(last, MIB);
        for (size_t filled = 0; filled < MIB; filled += SMALL_SIZE)
            last = append(last, SMALL_SIZE);
        growth->newest = last;
    }
    answer("ns", ns_since(start));
    growth->finished = true;
    for (uint64_t i = 0; i < option("readers"); i++)
        child_join(-1);
    struct shm_stats peak = heap_stats();
    answer("reads", (double)growth->reads);
    answer("live_bytes", (double)peak.live_bytes);
    answer("peak_bytes", (double)peak.resident_bytes);

    while (last) {
        shm_ref previous = words_of(last)[PREVIOUS];
        must(shm_free(heap, last));
        last = previous;
    }
    announce_ready();
    input_ended(-1);
}

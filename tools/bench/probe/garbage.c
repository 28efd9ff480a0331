/* How much garbage a heap with live data gathers, and how soon its memory is returned. */
#include "probe.h"

#include <string.h>

enum { STATUS_BYTES = 20000, PAUSE_NS = 50000000, GIVE_UP_SECONDS = 60 };

static shm_ref written(shm_ref object, size_t offset, size_t size)
{
    memset((char *)shm_ptr(heap, must_get(object)) + offset, 1, size - offset);
    return object;
}

/* Makes live_mib of objects of live_size bytes: manual ones, or a list of collected ones. */
static void make_live_data(void)
{
    size_t size = option("live_size");
    if (size < sizeof(shm_ref))
        fail("live_size must be at least 8");
    bool manual = option("manual");
    shm_ref head = 0;
    for (uint64_t left = option("live_mib") * MIB / size; left > 0; left--) {
        if (manual) {
            written(shm_alloc(heap, size), 0, size);
            continue;
        }
        shm_ref node = written(shm_new(heap, size, 1), sizeof(shm_ref), size);
        if (head) {
            must(shm_store(heap, node, 0, head));
            must(shm_release(heap, head));
        }
        head = node;
    }
}

/* Makes, writes and drops one object after another. Pages stay resident for at least two seconds
 * after they are freed, so a look every second sees the peak, and seldom slows the loop. */
void run_drop_loop(void)
{
    attach_heap();
    make_live_data();
    size_t size = option("mib") * MIB;
    uint64_t objects = option("objects");
    uint64_t peak = 0;
    uint64_t busy_ns = 0;
    uint64_t next_look_ns = NS_PER_SECOND;
    for (uint64_t made = 1; made <= objects; made++) {
        uint64_t start = now_ns();
        must(shm_release(heap, written(shm_new(heap, size, 0), 0, size)));
        busy_ns += now_ns() - start;
        if (busy_ns >= next_look_ns || made == objects) {
            uint64_t resident = heap_stats().resident_bytes;
            peak = resident > peak ? resident : peak;
            next_look_ns = busy_ns + NS_PER_SECOND;
        }
    }
    answer("peak_bytes", (double)peak);
    answer("ns", (double)busy_ns / (double)objects);
}

/* Drops one object, and keeps replacing a small value until nine tenths of it have been returned.
 */
void run_drop_once(void)
{
    attach_heap();
    make_live_data();
    size_t size = option("mib") * MIB;
    shm_ref array = written(shm_new(heap, size, 0), 0, size);
    must(shm_collect(heap));
    uint64_t enough = heap_stats().resident_bytes - size / 10 * 9;
    uint64_t start = now_ns();
    must(shm_release(heap, array));
    while (heap_stats().resident_bytes > enough &&
           now_ns() - start < GIVE_UP_SECONDS * NS_PER_SECOND) {
        shm_ref status = written(shm_new(heap, STATUS_BYTES, 0), 0, STATUS_BYTES);
        must(shm_root_set(heap, "status", status));
        must(shm_release(heap, status));
        sleep_ns(PAUSE_NS);
    }
    answer("ns", ns_since(start));
}

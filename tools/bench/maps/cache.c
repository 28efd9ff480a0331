/* libshm's map by itself: its cost at two sizes, and how well it does as a cache. */
#include "tools/bench/maps/workers.h"

#include <math.h>
#include <shm/map.h>
#include <stdlib.h>

static shm_heap *heap;
static shm_ref map;
static char value[64 * KIB];

static void open_map(uint64_t max_bytes)
{
    if (!(heap = shm_attach(NULL, 0)) || !(map = shm_map_new(heap, max_bytes)))
        fail("%s", shm_last_error());
}

static void set(uint64_t number, size_t size)
{
    struct key key = key_numbered(number);
    if (shm_map_set(heap, map, &key, sizeof key, value, size, 0) != 0)
        fail("%s", shm_last_error());
}

static bool get(uint64_t number)
{
    struct key key = key_numbered(number);
    return shm_map_get(heap, map, &key, sizeof key, value, VALUE_BYTES) >= 0;
}

static struct shm_map_stats map_stats(void)
{
    struct shm_map_stats stats;
    if (shm_map_stats(heap, map, &stats, sizeof stats) != 0)
        fail("%s", shm_last_error());
    return stats;
}

/* Pages of objects and of the allocator's records. */
static double heap_bytes(void)
{
    struct shm_stats stats;
    if (shm_stats(heap, &stats, sizeof stats) != 0)
        fail("%s", shm_last_error());
    return (double)(stats.span_bytes + stats.overhead_bytes);
}

/* ---- Time for each call, and bytes for each entry ---- */

static void run_scale(void)
{
    enum { CALLS = 1 << 20 };
    uint32_t keys = (uint32_t)option("keys"), *drawn = draw_numbers(CALLS, keys, 0, 1);
    uint64_t found = 0;
    open_map(0);
    double empty = heap_bytes();
    uint64_t start = now_ns();
    for (uint32_t number = 0; number < keys; number++)
        set(number, VALUE_BYTES);
    answer("insert_ns", ns_since(start) / keys);
    answer("bytes", (heap_bytes() - empty) / keys);

    start = now_ns();
    for (size_t i = 0; i < CALLS; i++)
        found += get(drawn[i]);
    answer("get_ns", ns_since(start) / CALLS);
    start = now_ns();
    for (size_t i = 0; i < CALLS; i++)
        found += get((uint64_t)keys + drawn[i]);
    answer("miss_ns", ns_since(start) / CALLS);
    start = now_ns();
    for (size_t i = 0; i < CALLS; i++)
        set(drawn[i], VALUE_BYTES);
    answer("replace_ns", ns_since(start) / CALLS);
    start = now_ns();
    if (found != CALLS || map_stats().entries != keys)
        fail("the map has the wrong keys");
    answer("count_ns", ns_since(start));

    start = now_ns();
    for (uint32_t number = 0; number < keys; number++) {
        struct key key = key_numbered(number);
        if (shm_map_remove(heap, map, &key, sizeof key) != 0)
            fail("%s", shm_last_error());
    }
    answer("remove_ns", ns_since(start) / keys);
    answer("bytes_left", (double)map_stats().bytes / keys);
    free(drawn);
}

/* ---- A set of a new key, with room and without ---- */

static uint64_t new_keys; /* for each worker, in a stretch */

/* The first stretch makes the memory resident, or turns the cache over. */
static double set_new_keys(unsigned index)
{
    uint64_t next = (uint64_t)index << 32, start = 0;
    for (unsigned stretch = 0; stretch < 3; stretch++) {
        workers_meet();
        if (index == 0 && !option("full") && shm_map_clear(heap, map) != 0)
            fail("%s", shm_last_error());
        workers_meet();
        start = now_ns();
        for (uint64_t i = 0; i < new_keys; i++)
            set(next++, VALUE_BYTES);
    }
    return ns_since(start) / (double)new_keys;
}

static void run_sets(void)
{
    enum { FULL_BYTES_PER_KEY = 160, ROOMY_BYTES_PER_KEY = 200 };
    unsigned workers = (unsigned)option("workers");
    new_keys = option("keys") / workers;
    open_map(option("keys") * (option("full") ? FULL_BYTES_PER_KEY : ROOMY_BYTES_PER_KEY));
    answer("ns", workers_run(PROCESSES, workers, set_new_keys) / workers);
    if ((map_stats().evictions >= option("keys")) != option("full"))
        fail("the cache is not as full as it should be");
}

/* ---- Hit ratios ---- */

/* The misses of an exact LRU in the second half of a trace. Node `keys` is the list's head. */
static size_t lru_misses(const uint32_t *trace, size_t count, uint32_t keys, uint64_t entries)
{
    struct {
        uint32_t newer, older;
        bool is_there;
    } *nodes = calloc(keys + 1, sizeof *nodes);
    size_t misses = 0, all_misses = 0;
    if (!nodes)
        fail("no memory is left for the list");
    nodes[keys].newer = nodes[keys].older = keys;
    for (size_t i = 0; i < count; i++) {
        uint32_t key = trace[i], leaving = key;
        if (!nodes[key].is_there) {
            misses += i >= count / 2;
            leaving = ++all_misses > entries ? nodes[keys].newer : keys;
        }
        if (leaving != keys) {
            nodes[nodes[leaving].newer].older = nodes[leaving].older;
            nodes[nodes[leaving].older].newer = nodes[leaving].newer;
            nodes[leaving].is_there = false;
        }
        nodes[key].is_there = true;
        nodes[key].newer = keys;
        nodes[key].older = nodes[keys].older;
        nodes[nodes[keys].older].newer = key;
        nodes[keys].older = key;
    }
    free(nodes);
    return misses;
}

/* A miss stores the key. With scans, the last fifth of every ten cachefuls of requests are for keys
 * that are never asked for again. The LRU gets the most entries that the cache was seen to have. */
static void run_hits(void)
{
    enum { BYTES_PER_ENTRY = 168, SAMPLES = 64 };
    uint32_t keys = (uint32_t)option("keys"), all_keys = keys;
    size_t count = option("requests"), period = 10 * option("entries"), misses = 0;
    uint32_t *trace = draw_numbers(count, keys, (double)option("skew") / 100, 1);
    uint64_t entries = 0;
    for (size_t i = 0, scans = option("scans"); scans && i < count; i++)
        trace[i] = i % period >= period / 5 * 4 ? all_keys++ : trace[i];
    open_map(option("entries") * BYTES_PER_ENTRY);
    for (size_t i = 0; i < count; i++) {
        if (!get(trace[i])) {
            misses += i >= count / 2;
            set(trace[i], VALUE_BYTES);
        }
        uint64_t now = i % (count / SAMPLES + 1) == 0 ? map_stats().entries : 0;
        entries = now > entries ? now : entries;
    }
    answer("entries", (double)entries);
    answer("hit_ratio", 1 - 2 * (double)misses / (double)count);
    answer("lru_hit_ratio",
           1 - 2 * (double)lru_misses(trace, count, all_keys, entries) / (double)count);
    free(trace);
}

/* ---- Values whose size drifts ---- */

static double value_bytes(void)
{
    shm_map_iter *iter = shm_map_iter_new(heap, map);
    double bytes = 0;
    size_t size;
    for (const void *key; (key = shm_map_iter_next(iter, &size));)
        bytes += (double)shm_map_fetch(heap, map, key, size, NULL, 0, NULL, SHM_MAP_PEEK);
    shm_map_iter_free(iter);
    return bytes;
}

/* The size rises by the same factor in each step, and a step stores half a budget. One in a hundred
 * of the first values stays in use throughout, so that none of their spans empties by itself. */
static void run_drift(void)
{
    enum { FIRST_SIZE = 200, LAST_SIZE = 50000, HOT_ONE_IN = 100, READS_PER_STEP = 4 };
    uint64_t budget = option("mib") * MIB, steps = option("steps"), next = 0;
    double least_fill = 1, most_heap = 0;
    open_map(budget);
    while (map_stats().evictions == 0)
        for (uint64_t end = next + budget / FIRST_SIZE / 16; next < end; next++)
            set(next, FIRST_SIZE);
    uint64_t first_keys = next;
    for (uint64_t step = 0; step <= steps; step++) {
        size_t size =
            (size_t)(FIRST_SIZE * pow(1.0 * LAST_SIZE / FIRST_SIZE, (double)step / (double)steps));
        for (unsigned reads = 0; reads < READS_PER_STEP; reads++) {
            for (uint64_t hot = 0; hot < first_keys; hot += HOT_ONE_IN)
                get(hot);
            for (uint64_t bytes = 0; bytes < budget / 2 / READS_PER_STEP; bytes += size)
                set(next++, size);
        }
        least_fill = fmin(least_fill, value_bytes() / (double)budget);
        most_heap = fmax(most_heap, heap_bytes() / (double)budget);
    }
    answer("least_fill", least_fill);
    answer("most_heap", most_heap);
}

static const struct command commands[] = {
    {"scale", run_scale, "keys=100000"},
    {"sets", run_sets, "keys=200000 workers=2 full=1"},
    {"hits", run_hits, "keys=1000000 entries=100000 requests=6000000 skew=99 scans=0"},
    {"drift", run_drift, "mib=64 steps=24"},
};

int main(int argc, char **argv)
{
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    answer_print();
    return 0;
}

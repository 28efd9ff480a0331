/* Counters in a map. Each lies between the increments that have returned and those begun. */
#include "tests/victims/load.h"

#include <shm/map.h>

enum { COUNTERS = 4 };

static shm_ref map;
static struct {
    _Atomic int64_t begun, returned;
} * counts;

static void set_up(void)
{
    map = keep(shm_map_new(heap, 0));
    counts = shared_memory(COUNTERS * sizeof *counts);
}

static int64_t read_counter(uint64_t key)
{
    int64_t least = counts[key].returned, value = 0;
    ssize_t size = shm_map_get(heap, map, &key, sizeof key, &value, sizeof value);
    require(size == sizeof value || (size < 0 && errno == ENOENT));
    value = size < 0 ? 0 : value;
    require_le(least, value);
    require_le(value, counts[key].begun);
    return value;
}

static int add_by_cas(uint64_t key, int64_t old)
{
    int64_t sum = old + 1;
    struct shm_map_value expected = {.data = &old, .size = sizeof old};
    struct shm_map_value desired = {.data = &sum, .size = sizeof sum};
    return shm_map_cas(heap, map, &key, sizeof key, old ? &expected : NULL, &desired, 0);
}

static void operate(void)
{
    uint64_t key = below(COUNTERS);
    int64_t old = read_counter(key);
    counts[key].begun++;
    if (one_in(2) ? WORKED_UNLESS(EAGAIN, add_by_cas(key, old) == 0)
                  : WORKED(shm_map_incr(heap, map, &key, sizeof key, 1, NULL) == 0))
        counts[key].returned++;
    else
        counts[key].begun--;
}

static void audit(void)
{
    for (uint64_t key = 0; key < COUNTERS; key++)
        read_counter(key);
}

FEATURE("counters", USUAL, set_up, operate, audit)

/* A cache whose entries are evicted, expire and are cleared. */
#include "tests/victims/values.h"

enum { KEYS = 2000, BUDGET = 128 << 10, LONGEST_TTL_MS = 50 };

static shm_ref cache;

static void set_up(void)
{
    cache = keep(shm_map_new(heap, BUDGET));
}

static void operate(void)
{
    uint64_t key = below(1 + below(KEYS));
    if (one_in(1500))
        require_ok(shm_map_clear(heap, cache));
    else if (one_in(3))
        value_check(cache, key, one_in(4) ? SHM_MAP_TAKE : 0);
    else
        value_put(cache, key, one_in(3) ? 1 + below(LONGEST_TTL_MS) : 0);
}

static void audit(void)
{
    struct shm_map_stats stats;
    values_audit(cache);
    require_ok(shm_map_clear(heap, cache));
    require_ok(shm_map_stats(heap, cache, &stats, sizeof stats));
    require_eq(stats.entries, 0);
    require_eq(values_audit(cache), 0);
}

FEATURE("caches", 2 * USUAL, set_up, operate, audit)

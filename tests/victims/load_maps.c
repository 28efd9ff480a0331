/* A map that grows and shrinks by turns, so that its segments split and go. Its first keys are
 * replaced, and never removed. */
#include "tests/victims/values.h"

enum { KEYS = 1500, LASTING = 64, OPERATIONS_PER_TIDE = 5000 };

static shm_ref map;

static void set_up(void)
{
    map = keep(shm_map_new(heap, 0));
    for (uint64_t key = 0; key < LASTING; key++)
        require(value_put(map, key, 0));
}

static void walk(void)
{
    uint8_t seen[LASTING] = {0};
    shm_map_iter *iter = shm_map_iter_new(heap, map);
    uint64_t key;
    size_t size;
    for (const void *next; (next = shm_map_iter_next(iter, &size));) {
        memcpy(&key, next, sizeof key);
        require(size == sizeof key && key < KEYS);
        if (key < LASTING)
            seen[key]++;
    }
    require_eq(errno, ENOENT);
    shm_map_iter_free(iter);
    for (key = 0; key < LASTING; key++)
        require_msg(seen[key] == 1, "a walk saw key %zu %d times", (size_t)key, seen[key]);
}

static void operate(void)
{
    uint64_t key = below(one_in(4) ? LASTING : KEYS);
    bool is_rising = board->operations / OPERATIONS_PER_TIDE % 2;
    if (one_in(500))
        walk();
    else if (one_in(4))
        require_msg(value_check(map, key, 0) || key >= LASTING, "key %zu is lost", (size_t)key);
    else if (key < LASTING || one_in(8) != is_rising)
        value_put(map, key, 0);
    else if (one_in(2))
        value_check(map, key, SHM_MAP_TAKE);
    else
        require(shm_map_remove(heap, map, &key, sizeof key) == 0 || errno == ENOENT);
}

static void audit(void)
{
    struct shm_map_stats stats;
    walk();
    require_ok(shm_map_stats(heap, map, &stats, sizeof stats));
    require_eq(values_audit(map), stats.entries);
}

FEATURE("maps", 3 * USUAL, set_up, operate, audit)

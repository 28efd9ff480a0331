/* What a stored heap says that it holds: a manual object under INVENTORY_ROOT.
 *
 * Every stored heap has a copy of these structures and of the pattern, so they never change. New
 * facts go in a new object, under a root of its own. */
#ifndef TESTS_STORED_INVENTORY_H
#define TESTS_STORED_INVENTORY_H

#include <shm/map.h>
#include <shm/sync.h>

#define INVENTORY_ROOT "inventory"
#define EXPIRED_ROOT "expired"
#define ARMED_ROOT "armed"

enum { MAX_ITEMS = 1024, MAX_NAMES = 128, MAX_QUEUES = 8, MAX_MESSAGES = 8 };

enum fate {
    FATE_KEPT,    /* outlives a collection */
    FATE_GARBAGE, /* does not */
    FATE_FREED,
};

/* The first and last references are `target` and the others null. The pattern fills the rest. */
struct item {
    shm_ref ref, target;
    uint32_t size, usable, nrefs;
    uint16_t lifetime; /* an enum shm_lifetime */
    uint16_t fate;
};

struct name {
    shm_ref ref; /* 0 for a root that was removed */
    char text[256];
};

struct stored_channel {
    shm_ref channel;
    uint32_t capacity, closed;
    shm_ref messages[MAX_MESSAGES]; /* oldest first, ending with 0 */
};

struct inventory {
    uint64_t heap_id;
    uint64_t limit_bytes, live_bytes, live_objects, bad_frees, collections; /* at the kill */
    uint64_t profiled_bytes;                                                /* of kept items */

    shm_ref finalized; /* a channel of capacity 1, for the finalizers of the next three */
    shm_ref due[2];    /* one is in the channel, and the other is ready and waits for room */
    shm_ref armed;     /* kept by ARMED_ROOT alone */

    uint64_t item_count, name_count, queue_count;
    struct item items[MAX_ITEMS];
    struct name names[MAX_NAMES];
    struct stored_channel queues[MAX_QUEUES];
};

_Static_assert(sizeof(struct inventory) == 67312, "stored heaps hold this");

/* From format 2 on, a heap also has these roots, which the inventory does not list. */
#define STRUCTURES_ROOT "structures"
#define MAP_ROOT "map"
#define CACHE_ROOT "cache"
#define OWNED_ROOT "owned"

/* The map's keys are the uint32_t numbers below MAP_KEYS that REMOVED_EVERY does not divide, each
 * with its square. The cache has the keys "count", "lasting", "lapsed", "large" and "object". */
enum { MAP_KEYS = 1500, REMOVED_EVERY = 7, CACHE_BUDGET = 1 << 20, LARGE_VALUE = 40000 };

/* The killed client held the mutex. It had changed `balance`, made `added` and freed `doomed`. */
struct structures {
    shm_mutex mutex;
    shm_cond cond;
    uint64_t balance, committed_balance;
    shm_ref added, doomed;
    shm_ref cached_object; /* kept by the cache alone */
};

_Static_assert(sizeof(struct structures) == 56, "stored heaps hold this");

/* Never 0, and unlike that of the object's neighbours. It repeats, so that it compresses well. */
static inline uint8_t pattern_byte(shm_ref ref, size_t position)
{
    enum { VARIANTS = 241, PERIOD = 3 };
    return (uint8_t)(1 + ref % VARIANTS + position % PERIOD);
}

#endif

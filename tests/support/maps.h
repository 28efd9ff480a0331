/* Maps whose keys are numbers and whose values can be checked, and accounting for their parts. */
#ifndef TESTS_SUPPORT_MAPS_H
#define TESTS_SUPPORT_MAPS_H

#include "tests/support/support.h"

#include <shm/map.h>

/* The two arguments for a key that is a number. */
#define KEY(number) &(uint64_t){(uint64_t)(number)}, sizeof(uint64_t)

/* A value of 8 bytes is just its version. In a longer one, the rest follows from that, the key and
 * the size. */
enum { LARGEST_VALUE = 4 << 20 };
#define NO_VERSION INT64_MIN

struct versioned {
    int64_t version; /* NO_VERSION if the key is absent */
    size_t size;
};

/* The result lasts until the next call. */
const void *value_for(uint64_t key, struct versioned value);

/* Requires that these bytes are a whole value for the key. */
struct versioned version_in(uint64_t key, const void *bytes, size_t size);

/* shm_map_set. The second must succeed. */
int try_store(shm_heap *heap, shm_ref map, uint64_t key, struct versioned value, uint64_t ttl_ms);
void store(shm_heap *heap, shm_ref map, uint64_t key, int64_t version, size_t size);

/* shm_map_fetch, which must give a whole value or ENOENT. */
struct versioned fetch_version(shm_heap *heap, shm_ref map, uint64_t key, unsigned flags);

static inline bool has_key(shm_heap *heap, shm_ref map, uint64_t key)
{
    return fetch_version(heap, map, key, SHM_MAP_PEEK).version != NO_VERSION;
}

struct shm_map_stats map_stats_of(shm_heap *heap, shm_ref map);

/* Requires that every value of a quiet map is whole, and that it counts its keys right unless some
 * are expiring. Gives the bytes of its values. */
uint64_t require_map_whole(shm_heap *heap, shm_ref map);

/* The bytes of all the parts in a quiet heap, and of those that one map leads to. */
uint64_t bytes_in_parts(shm_heap *heap);
uint64_t bytes_linked(shm_heap *heap, shm_ref map);

#endif

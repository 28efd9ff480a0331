/* How each call on a map begins. */
#ifndef SHM_MAP_CALL_H
#define SHM_MAP_CALL_H

#include <shm/map.h>

#include "heap/map/trie.h"

enum map_access {
    MAP_READING, /* it writes nothing */
    MAP_USING,   /* it notes hits, unless the heap is read-only */
    MAP_WRITING,
};

/* These return false with the error set. If the first gives map->cache a value, the call must end
 * with map_leave. */
bool map_enter(shm_heap *handle, shm_ref ref, enum map_access access, struct map *map);
bool map_accept_key(struct map *map, const void *bytes, size_t size, struct map_key *key);

/* Sets ENOENT, and returns -1. */
int map_no_such_key(void);

#endif

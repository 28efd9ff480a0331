/* Counting a map. The walk writes nothing, and goes one segment at a time in the order of paths.
 * A segment's paths are only ever divided, so each path is met exactly once. */
#ifndef SHM_MAP_WALK_H
#define SHM_MAP_WALK_H

#include <shm/map.h>

#include "heap/map/trie.h"

/* False, with the error set, if the map is damaged. */
bool map_count(struct map *map, struct shm_map_stats *stats);

#endif

/* Walks over a whole map. They write nothing, and go one segment at a time in the order of paths.
 * A segment's paths are only ever divided, so each path is met exactly once. */
#ifndef SHM_MAP_WALK_H
#define SHM_MAP_WALK_H

#include <shm/map.h>

#include "heap/map/trie.h"

/* It is given each entry, dead or not. It returns MAP_DONE, or a result that ends the visit. */
typedef enum map_result (*map_visitor)(struct map *map, const struct map_place *place,
                                       const struct map_item *item, void *context);

/* Visits the entries of one segment. After MAP_STALE the caller starts that path again. */
enum map_result map_visit(struct map *map, const struct map_place *place, map_visitor visit,
                          void *context);

/* False, with the error set, if the map is damaged. */
bool map_count(struct map *map, struct shm_map_stats *stats);

#endif

/* Dropping dead entries: those that have expired, and those from before the map was cleared.
 *
 * A dead entry is absent to every call from the moment that it dies, so all of this only gives
 * memory back. Writers do a little as they go, and the broker does the rest. */
#ifndef SHM_MAP_EXPIRY_H
#define SHM_MAP_EXPIRY_H

#include "heap/map/trie.h"

enum sweep_for { FOR_EXPIRY, FOR_CLEARING };

struct map_sweep {
    enum sweep_for reason;
    uint32_t path;
    uint64_t examined, dropped; /* entries */
};

/* Sweeps the segment at the sweep's path, and moves that on. False if the map is damaged. */
bool map_sweep_segment(struct map *map, struct map_sweep *sweep);

/* Follows a sweep of the whole map, for clearing, that began in this generation. */
void map_note_swept(struct map *map, uint32_t generation);

static inline bool map_is_swept(const struct map *map)
{
    uint32_t swept = atomic_load(&map->header->swept_generation);
    return swept == atomic_load(&map->header->generation);
}

/* A writer's share of the work, in a map that has had expiring entries. */
void map_expire_some(struct map *map);

/* False if the map is damaged. */
bool map_clear(struct map *map);

#endif

/* Eviction, by a form of CLOCK whose hand goes round the cells in the order of their paths.
 *
 * A hit sets MAP_CELL_HIT. The hand turns that into MAP_CELL_GRACE, clears that on its next lap,
 * and evicts an entry that has neither. So an entry that was used outlives two laps, and one that
 * never was, as in a scan, about one. There is no list to keep in order, and nothing here matters
 * after a kill. */
#ifndef SHM_MAP_EVICT_H
#define SHM_MAP_EVICT_H

#include "map/sums.h"

/* The entry that a call is about to store. */
struct newcomer {
    uint64_t slot_bytes;
    shm_ref replaced; /* the entry that it will replace, or 0 */
};

static inline bool map_has_room(const struct map *map, uint64_t bytes)
{
    return sums_total(map) + bytes <= map->header->max_bytes;
}

/* Evicts until `bytes` more are within the budget, or nothing is left. The thread must have no part
 * of its own in hand. */
void map_make_room(struct map *map, uint64_t bytes, struct newcomer newcomer);

/* Evicts for a part of map->wanted bytes that the heap itself has no room for. Each call frees a
 * little more, and `round` counts them from 0. False if evicting more would not help. */
bool map_evict_for_heap(struct map *map, struct newcomer newcomer, unsigned round);

/* The flags with which a new key's cell begins. */
uint64_t map_first_flags(const struct map *map, const struct map_place *place, uint32_t index);

#endif

/* How many bytes a cache has.
 *
 * Each link has a sum: the bytes of all that lies below it. A sum is never added to. It is computed
 * afresh from the level below and stored, so what a killed writer left undone is put right by the
 * next one, and errors do not pile up.
 *
 * A sum may be a little too high. That lets most changes stop short of the root, whose cache lines
 * all writers would otherwise share. */
#ifndef SHM_MAP_SUMS_H
#define SHM_MAP_SUMS_H

#include "heap/map/trie.h"

enum sums_reach { WHILE_CHANGED, UP_TO_THE_ROOT };

/* Follows a change at a place in a cache. It may move `place` to the path's present end. */
void sums_update(const struct map *map, struct map_place *place, enum sums_reach reach);

/* The most that the cache has now, but for the writes that are under way. */
static inline uint64_t sums_total(const struct map *map)
{
    return load_relaxed(&map->header->sum);
}

#endif

/* Replacing a segment, which is how a map grows, shrinks and gets rid of its tombstones.
 *
 * A thread freezes the cells, copies their entries' refs into a private segment or node, and swaps
 * the link. It waits for no one: any thread that meets a frozen cell does the whole job itself, and
 * the first to finish wins. The work is bounded by the size of one segment. */
#ifndef SHM_MAP_REBUILD_H
#define SHM_MAP_REBUILD_H

#include "heap/map/trie.h"

/* Rebuilds a pinned place, with room for `extra` more entries. The place is out of date afterwards,
 * unless the result is MAP_NO_ROOM. */
enum map_result map_rebuild(struct map *map, const struct map_place *place, uint32_t extra);

/* Makes every write to a pinned segment fail from now on, except removals. */
void segment_freeze(const struct map_place *place);

/* True if a segment has so few empty cells that it should be rebuilt before the next is used. */
static inline bool segment_is_crowded(const struct map_place *place)
{
    return (tally_used(load_relaxed(&place->segment->tally)) + 1) * 16 > place->cells * 13;
}

/* Follows removals from a pinned segment. It rebuilds one that is mostly empty, if there is room,
 * and updates a cache's sums. The place is out of date afterwards. */
void map_tidy(struct map *map, struct map_place *place);

#endif

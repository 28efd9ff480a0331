/* Pinning the parts of a map.
 *
 * A thread pins a segment before it writes to it. That does two things.
 *
 * It keeps the segment from being freed. Whoever unlinks a pinned segment passes it on to a thread
 * that pins it, and the last of those frees it. So no one waits, and a stopped thread keeps only
 * one part. A reader that keeps being overtaken pins its entry in the same way.
 *
 * It also tells the broker's audit which unlinked parts are in use and not lost: the pinned one,
 * those whose paths lead to the pinned segment, and those with the path of the call's key. So a
 * thread must have a pin that covers a part from before it makes the part until it has linked it,
 * and from before it unlinks one until it has freed it. If a thread dies with a pin, the reaper
 * asks for an audit. */
#ifndef SHM_MAP_PINS_H
#define SHM_MAP_PINS_H

#include "map/parts.h"

/* Frees a part that the thread has unlinked, or passes it on to a thread that pins it. */
void part_free_or_pass(struct map *map, shm_ref ref);

/* Replaces the thread's pin. The caller then checks that the part, if not 0, is still linked. */
void map_pin_part(struct map *map, shm_ref ref);

/* Pins a place's segment. False if that came too late. */
static inline bool map_pin(struct map *map, const struct map_place *place)
{
    map_pin_part(map, place->segment ? link_ref(place->seen) : 0);
    return place_is_current(place);
}

/* Has the pinned segment, which the thread has just unlinked, freed or passed on when the pin
 * changes. */
void map_pass_pinned(struct map *map);

void map_unpin(struct map *map);

/* True if another thread pins the part. */
bool part_is_pinned(const struct map *map, shm_ref ref);

#endif

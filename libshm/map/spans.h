/* Getting whole spans back from a cache.
 *
 * A freed slot serves only its own size class, and eviction frees slots all over the heap. So when
 * the sizes of values shift, a few survivors could keep every span of the old size. */
#ifndef SHM_MAP_SPANS_H
#define SHM_MAP_SPANS_H

#include "heap/map/trie.h"

/* Follows the freeing of an entry whose slot the caller will not reuse. If that has left its span
 * sparse, the map's other entries move out. The thread must have no part of its own in hand. */
void map_compact_span(struct map *map, shm_ref freed);

/* Evicts every entry in the span of `entry`, if that frees the span and leaves `replaced` alone.
 * Returns true if it has evicted any. */
bool map_evict_span(struct map *map, shm_ref entry, shm_ref replaced);

#endif

/* Making and freeing the parts of a map. */
#ifndef SHM_MAP_PARTS_H
#define SHM_MAP_PARTS_H

#include "heap/base/clients.h"
#include "heap/map/trie.h"

struct part_slot {
    struct span_view view;
    _Atomic uint8_t *byte;
};

/* False unless a live part of some map starts at `ref`. */
bool part_find(const struct heap *heap, shm_ref ref, struct part_slot *slot);

/* A copy of the start of what may be a part. `ref` lies in a span. */
struct map_part part_read(const struct heap *heap, shm_ref ref);

/* Makes a part that begins with `start`, and leaves the rest unwritten. It does not wait: at the
 * limit it sets map->wanted and returns 0. */
shm_ref part_make(struct map *map, uint64_t size, struct map_part start);

/* Starts to fetch what reading and freeing a part will need. */
void part_prefetch(const struct heap *heap, shm_ref ref);

/* Frees a part that the thread has made or unlinked, and that no other thread can have pinned. */
void part_free(struct map *map, shm_ref ref);

#endif

/* Changing one cell, which is how every entry enters and leaves a map. */
#ifndef SHM_MAP_SWAP_H
#define SHM_MAP_SWAP_H

#include "heap/map/trie.h"

/* Puts `fresh` in the cell of `old`, or with NULL removes the entry there, and frees what it has
 * replaced. `fresh->cell` gives the entry's fingerprint and flags. The place must be pinned, and
 * only a removal may meet a frozen cell or one whose versions have run out.
 *
 * False if another thread has changed the cell or the link. A cache's sums are left to the caller.
 */
bool map_swap(struct map *map, struct map_place *place, const struct map_item *old,
              const struct map_item *fresh);

/* What a writer has yet to add to a segment's counts. */
struct map_change {
    int64_t bytes;
    uint64_t tally;
};

/* The same removal, for a thread that makes several between one join and one leave. */
void tally_join(const struct map_place *place, struct map_change *change);
bool map_remove_among_others(struct map *map, struct map_place *place, const struct map_item *old,
                             struct map_change *change);
void tally_leave(const struct map_place *place, const struct map_change *change);

/* False if the segment must be rebuilt before an entry can be put in this cell. */
static inline bool item_can_be_replaced(const struct map_place *place, const struct map_item *old)
{
    return old->index < place->cells && !(old->cell & MAP_CELL_FROZEN) &&
           (old->cell & MAP_CELL_VERSIONS) != MAP_CELL_VERSIONS;
}

/* Ends a call that may have written: gives up the thread's pin and hazards. */
void map_leave(struct map *map);

#endif

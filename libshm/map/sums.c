/* The sums of a cache's bytes. */
#include "map/sums.h"

/* A sum is stored with a margin, and stands until the truth has moved by that much. The cap on the
 * margin bounds the burst of evictions that a change of the total can cause. */
enum { MARGIN_DIVISOR = 256, MOST_MARGIN = 8 << 10 };

static _Atomic uint64_t *sum_at(const struct map *map, const struct map_place *place,
                                unsigned depth)
{
    if (depth == 0)
        return &map->header->sum;
    return &place->nodes[depth - 1]->sums[map_digit(place->path, depth - 1)];
}

/* Returns true if it had to store the sum. The caller then computes it again, because a thread with
 * a later figure may have stored that first. */
static bool correct(const struct map *map, const struct map_place *place, unsigned depth,
                    uint64_t bytes)
{
    uint64_t margin = min_u64(bytes / MARGIN_DIVISOR, MOST_MARGIN);
    _Atomic uint64_t *sum = sum_at(map, place, depth);
    if (atomic_load(sum) - bytes <= 2 * margin)
        return false;
    atomic_store(sum, bytes + margin);
    return true;
}

static uint64_t bytes_of_node(const struct map_node *node)
{
    uint64_t bytes = sizeof *node;
    for (unsigned digit = 0; digit < MAP_FANOUT; digit++)
        bytes += atomic_load(&node->sums[digit]);
    return bytes;
}

void sums_update(const struct map *map, struct map_place *place, enum sums_reach reach)
{
    bool changed = false;
    for (;;) {
        int64_t entries = place->segment ? atomic_load(&place->segment->bytes) : 0;
        uint64_t bytes =
            (entries > 0 ? (uint64_t)entries : 0) + shape_bytes(link_shape(place->seen));
        if (!place_is_current(place)) {
            reach = UP_TO_THE_ROOT;
            if (!map_descend(map, place->path, place))
                return;
        } else if (correct(map, place, place->depth, bytes)) {
            changed = true;
        } else {
            break;
        }
    }
    for (unsigned depth = place->depth; depth-- > 0 && (changed || reach == UP_TO_THE_ROOT);) {
        if (place->nodes[depth]->part.depth != depth) { /* Its sum might include itself. */
            map_damaged(map);
            return;
        }
        for (changed = false; correct(map, place, depth, bytes_of_node(place->nodes[depth]));)
            changed = true;
    }
}

/* Dropping dead entries. */
#include "map/expiry.h"

#include "map/pins.h"
#include "map/rebuild.h"
#include "map/swap.h"

/* A writer's share is counted in entries examined. Each one that it drops earns more, so the share
 * grows for as long as the sweeps find enough. */
enum {
    CREDIT_PER_WRITE = 2,
    CREDIT_PER_DROP = 8,
    COST_PER_SEGMENT = 16,
    MOST_CREDIT = 4 * MAP_MOST_CELLS,
    /* Steps of this length spread a thread's sweeps evenly over the paths. */
    GOLDEN_STRIDE = GOLDEN_RATIO >> (64 - MAP_PATH_BITS),
};

static enum map_result drop_if_dead(struct map *map, struct map_place *place, uint32_t index,
                                    struct map_sweep *sweep, uint64_t *earliest)
{
    struct map_item item;
    enum map_result result;
    while ((result = map_read(map, place, index, &item)) == MAP_DONE) {
        sweep->examined++;
        if (!item_is_dead(map, &item)) {
            *earliest = item.expires ? min_u64(*earliest, item.expires) : *earliest;
            return MAP_DONE;
        }
        if (map_swap(map, place, &item, NULL)) {
            sweep->dropped++;
            if (!item_is_cleared(map, &item))
                atomic_fetch_add(&map_stripe(map)->expirations, 1);
            return MAP_DONE;
        }
    }
    return result == MAP_ABSENT ? MAP_DONE : result;
}

/* Raising `earliest` is safe only if the scan has seen every expiring entry. A writer that it may
 * have missed either was in the tally when the scan began, or has changed the stamp since. */
static enum map_result drop_dead(struct map *map, struct map_place *place, struct map_sweep *sweep)
{
    struct map_segment *segment = place->segment;
    uint64_t before = atomic_load(&segment->earliest), earliest = UINT64_MAX;
    bool was_quiet = tally_is_exact(atomic_load(&segment->tally));
    place_prefetch(map, place);
    for (uint32_t index = 0; index < place->cells; index++) {
        enum map_result result = drop_if_dead(map, place, index, sweep, &earliest);
        if (result != MAP_DONE)
            return result;
    }
    if (was_quiet)
        atomic_compare_exchange_strong(&segment->earliest, &before,
                                       (earliest & ~MAP_EARLIEST_STAMP) |
                                           (before & MAP_EARLIEST_STAMP));
    return MAP_DONE;
}

bool map_sweep_segment(struct map *map, struct map_sweep *sweep)
{
    /* A writer that read the generation before a clear may be about to store an entry that is dead
     * already. Freezing the segment makes it start again. */
    bool must_freeze = sweep->reason == FOR_CLEARING;
    struct map_place place;
    for (;;) {
        if (!map_descend(map, sweep->path, &place))
            return false;
        if (!place.segment || (sweep->reason == FOR_EXPIRY && !segment_is_due(map, place.segment)))
            break;
        if (!map_pin(map, &place))
            continue;
        if (must_freeze)
            segment_freeze(&place);
        must_freeze = false;
        enum map_result result = drop_dead(map, &place, sweep);
        if (result == MAP_FAILED)
            return false;
        if (result == MAP_DONE) {
            struct map_place swept = place;
            map_tidy(map, &swept);
            break;
        }
    }
    sweep->path = place_end(&place);
    return true;
}

void map_note_swept(struct map *map, uint32_t generation)
{
    _Atomic uint32_t *swept = &map->header->swept_generation;
    uint32_t seen = atomic_load(swept);
    while ((int32_t)(generation - seen) > 0 &&
           !atomic_compare_exchange_weak(swept, &seen, generation)) {
    }
}

void map_expire_some(struct map *map)
{
    static _Thread_local struct {
        int32_t credit;
        uint32_t offset;
    } share;
    share.credit += CREDIT_PER_WRITE;
    if (share.credit <= 0)
        return;
    share.offset += GOLDEN_STRIDE;
    struct map_sweep sweep = {FOR_EXPIRY, (map->own_path + share.offset) % MAP_PATHS, 0, 0};
    map_sweep_segment(map, &sweep);
    int64_t credit = share.credit + (int64_t)(sweep.dropped * CREDIT_PER_DROP) -
                     (int64_t)min_u64(sweep.examined, MOST_CREDIT) - COST_PER_SEGMENT;
    share.credit = credit < MOST_CREDIT ? (int32_t)credit : MOST_CREDIT;
}

bool map_clear(struct map *map)
{
    atomic_store(&map->heap->header->maps.need_sweeping, 1);
    /* Commit point. If the process is killed after it, the broker does the sweep. */
    uint32_t generation = atomic_fetch_add(&map->header->generation, 1) + 1;
    for (struct map_sweep sweep = {.reason = FOR_CLEARING}; sweep.path < MAP_PATHS;)
        if (!map_sweep_segment(map, &sweep))
            return false;
    map_note_swept(map, generation);
    return true;
}

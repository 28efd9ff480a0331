/* Counting a map. */
#include "map/walk.h"

#include "map/expiry.h"

struct count {
    uint64_t entries, bytes;
};

static enum map_result count_item(struct map *map, const struct map_place *place,
                                  const struct map_item *item, void *context)
{
    struct count *count = context;
    (void)place;
    count->entries += !item_is_dead(map, item);
    count->bytes += item_bytes(item);
    return MAP_DONE;
}

/* The segment's own counts serve, unless a writer is at work or an entry may be dead. */
static enum map_result count_segment(struct map *map, const struct map_place *place,
                                     struct count *count)
{
    const struct map_segment *segment = place->segment;
    *count = (struct count){0, shape_bytes(link_shape(place->seen))};
    if (!segment)
        return MAP_DONE;
    uint64_t tally = atomic_load(&segment->tally);
    uint64_t bytes = (uint64_t)atomic_load(&segment->bytes);
    if (!tally_is_exact(tally) || atomic_load(&segment->tally) != tally ||
        segment_is_due(map, segment) || !map_is_swept(map))
        return map_visit(map, place, count_item, count);
    count->entries = tally_entries(tally);
    count->bytes += bytes;
    return place_is_current(place) ? MAP_DONE : MAP_STALE;
}

bool map_count(struct map *map, struct shm_map_stats *stats)
{
    *stats = (struct shm_map_stats){.max_bytes = map->header->max_bytes};
    for (unsigned i = 0; i < MAP_STRIPES; i++) {
        const struct map_stripe *stripe = &map->header->stripes[i];
        stats->hits += load_relaxed(&stripe->hits);
        stats->misses += load_relaxed(&stripe->misses);
        stats->evictions += load_relaxed(&stripe->evictions);
        stats->expirations += load_relaxed(&stripe->expirations);
    }
    for (uint32_t path = 0; path < MAP_PATHS;) {
        struct map_place place;
        struct count count;
        enum map_result result =
            map_descend(map, path, &place) ? count_segment(map, &place, &count) : MAP_FAILED;
        if (result == MAP_FAILED)
            return false;
        if (result == MAP_STALE)
            continue;
        /* A node is counted with the first of its paths. */
        for (unsigned depth = 0; depth < place.depth; depth++)
            count.bytes += path % map_paths_at(depth) == 0 ? sizeof(struct map_node) : 0;
        stats->entries += count.entries;
        stats->bytes += count.bytes;
        path = place_end(&place);
    }
    return true;
}

/* Replacing a segment. */
#include "map/rebuild.h"

#include <errno.h>
#include <string.h>

#include "map/pins.h"
#include "map/sums.h"
#include "os/error.h"

/* The entries of a frozen segment. */
struct contents {
    uint32_t count;
    uint64_t earliest;
    uint64_t cells[MAP_MOST_CELLS];
    uint8_t digits[MAP_MOST_CELLS]; /* for a split: each one's link in the new node */
    struct share {
        uint32_t count;
        uint64_t bytes;
    } all, shares[MAP_FANOUT];
};

/* A new segment is at most five eighths full. */
static unsigned shape_for(uint32_t entries, bool may_split)
{
    if (entries == 0)
        return SHAPE_NONE;
    for (unsigned shape = SHAPE_SMALLEST; shape <= SHAPE_LARGEST; shape++)
        if (entries * 8 <= shape_cells(shape) * 5)
            return shape;
    return may_split ? SHAPE_NODE : SHAPE_LARGEST;
}

static shm_ref make(struct map *map, unsigned shape, uint32_t path, unsigned depth)
{
    struct map_part start = {
        .path = path,
        .kind = shape == SHAPE_NODE ? MAP_NODE : MAP_SEGMENT,
        .depth = (uint8_t)depth,
    };
    shm_ref ref = shape == SHAPE_NONE ? 0 : part_make(map, shape_bytes(shape), start);
    if (ref)
        memset(map->heap->base + ref + sizeof start, 0, shape_bytes(shape) - sizeof start);
    return ref;
}

/* Frees what was made and not linked. */
static void discard(struct map *map, shm_ref ref, unsigned shape)
{
    const struct map_node *node = (const void *)(map->heap->base + ref);
    for (unsigned digit = 0; ref && shape == SHAPE_NODE && digit < MAP_FANOUT; digit++)
        if (link_ref(node->links[digit]))
            part_free(map, link_ref(node->links[digit]));
    if (ref)
        part_free(map, ref);
}

void segment_freeze(const struct map_place *place)
{
    for (uint32_t index = 0; index < place->cells; index++) {
        _Atomic uint64_t *cell = &place->segment->cells[index];
        uint64_t seen = load_relaxed(cell);
        if (!(seen & MAP_CELL_FROZEN) && seen != MAP_TOMBSTONE)
            atomic_fetch_or(cell, MAP_CELL_FROZEN);
    }
}

static void gather(const struct map_place *place, struct contents *contents)
{
    uint32_t count = 0;
    for (uint32_t index = 0; index < place->cells; index++) {
        uint64_t cell = atomic_load(&place->segment->cells[index]);
        contents->cells[count] = cell & ~(MAP_CELL_FROZEN | MAP_CELL_VERSIONS);
        count += cell_ref(cell) && index != link_removed(place->seen);
    }
    contents->count = count;
    contents->all = (struct share){count, 0};
    contents->earliest = place->segment ? atomic_load(&place->segment->earliest) : UINT64_MAX;
}

/* Reads every entry, for its size and for the link that it takes in a split. */
static enum map_result survey(const struct map *map, const struct map_place *place,
                              struct contents *contents)
{
    memset(contents->shares, 0, sizeof contents->shares);
    place_prefetch(map, place);
    for (uint32_t i = 0; i < contents->count; i++) {
        struct map_item item;
        if (!item_parse(map, contents->cells[i], &item))
            return place_is_current(place) ? map_damaged(map) : MAP_STALE;
        unsigned digit = place->depth < MAP_MAX_DEPTH ? map_digit(item.path, place->depth) : 0;
        contents->digits[i] = (uint8_t)digit;
        contents->shares[digit].count++;
        contents->shares[digit].bytes += item_bytes(&item);
        contents->all.bytes += item_bytes(&item);
    }
    return MAP_DONE;
}

static struct map_segment *begin_segment(const struct map *map, shm_ref ref, struct share share,
                                         uint64_t earliest)
{
    struct map_segment *segment = (void *)(map->heap->base + ref);
    store_relaxed(&segment->tally, share.count * (MAP_TALLY_USED + MAP_TALLY_ENTRY));
    store_relaxed(&segment->bytes, (int64_t)share.bytes);
    store_relaxed(&segment->earliest, earliest);
    return segment;
}

static void insert(struct map_segment *segment, uint32_t cells, uint64_t cell)
{
    uint32_t index = fingerprint_home(cell_fingerprint(cell), cells);
    while (load_relaxed(&segment->cells[index]))
        index = index + 1 == cells ? 0 : index + 1;
    store_relaxed(&segment->cells[index], cell);
}

static bool fill_node(struct map *map, const struct map_place *place, shm_ref ref,
                      const struct contents *contents)
{
    struct map_node *node = (void *)(map->heap->base + ref);
    uint32_t first_path = place_end(place) - map_paths_at(place->depth);
    for (unsigned digit = 0; digit < MAP_FANOUT; digit++) {
        struct share share = contents->shares[digit];
        unsigned shape = shape_for(share.count, false), depth = place->depth + 1;
        shm_ref child = make(map, shape, first_path + digit * map_paths_at(depth), depth);
        if (!child && shape != SHAPE_NONE)
            return false;
        if (child)
            begin_segment(map, child, share, contents->earliest);
        store_relaxed(&node->links[digit], link_after(0, child, shape));
        store_relaxed(&node->sums[digit], share.bytes + shape_bytes(shape));
    }
    for (uint32_t i = 0; i < contents->count; i++) {
        uint64_t link = load_relaxed(&node->links[contents->digits[i]]);
        insert((void *)(map->heap->base + link_ref(link)), shape_cells(link_shape(link)),
               contents->cells[i]);
    }
    return true;
}

static enum map_result fill(struct map *map, const struct map_place *place, shm_ref ref,
                            unsigned shape, struct contents *contents)
{
    /* A writer that joins the tally from now on fails, or changes the link. */
    if (shape == SHAPE_NODE || (place->segment && !tally_is_exact(place->segment->tally))) {
        enum map_result result = survey(map, place, contents);
        if (result != MAP_DONE)
            return result;
    } else if (place->segment) {
        contents->all.bytes = (uint64_t)atomic_load(&place->segment->bytes);
    }
    if (shape == SHAPE_NODE)
        return fill_node(map, place, ref, contents) ? MAP_DONE : MAP_NO_ROOM;
    struct map_segment *segment = begin_segment(map, ref, contents->all, contents->earliest);
    for (uint32_t i = 0; i < contents->count; i++)
        insert(segment, shape_cells(shape), contents->cells[i]);
    return MAP_DONE;
}

static enum map_result publish(struct map *map, const struct map_place *place, shm_ref ref,
                               unsigned shape)
{
    /* Commit point. If the process is killed before it, the audit frees the new parts, and after it
     * the old segment. Pairs with the acquire in map_descend. */
    if (!place_swap_link(place, link_after(place->seen, ref, shape)))
        return MAP_STALE;
    if (place->segment)
        map_pass_pinned(map);
    struct map_place now = *place;
    if (map->header->max_bytes)
        sums_update(map, &now, UP_TO_THE_ROOT);
    return MAP_DONE;
}

enum map_result map_rebuild(struct map *map, const struct map_place *place, uint32_t extra)
{
    bool may_split = place->depth < MAP_MAX_DEPTH;
    uint64_t tally = place->segment ? atomic_load(&place->segment->tally) : 0;
    if (!may_split && extra > 0 && tally_entries(tally) > MAP_MOST_CELLS * 3 / 4) {
        error_set(ENOSPC, "the map is near its most of about 5 billion entries; use several maps");
        return MAP_FAILED;
    }
    /* The memory is taken first, so that a full heap seldom leaves a segment frozen. */
    unsigned shape = shape_for(min_u32(tally_entries(tally), place->cells) + extra, may_split);
    shm_ref ref = make(map, shape, place->path, place->depth);
    if (!ref && shape != SHAPE_NONE)
        return MAP_NO_ROOM;

    struct contents contents;
    segment_freeze(place);
    gather(place, &contents);
    if (shape_for(contents.count + extra, may_split) != shape) {
        discard(map, ref, shape);
        shape = shape_for(contents.count + extra, may_split);
        ref = make(map, shape, place->path, place->depth);
    }
    enum map_result result = shape == SHAPE_NONE ? MAP_DONE
                             : ref               ? fill(map, place, ref, shape, &contents)
                                                 : MAP_NO_ROOM;
    if (result == MAP_DONE)
        result = publish(map, place, ref, shape);
    if (result != MAP_DONE)
        discard(map, ref, shape);
    return result;
}

/* A writer in the tally that has no pin was killed, and may have left the counts wrong. */
static bool needs_rebuilding(const struct map *map, const struct map_place *place)
{
    uint64_t tally = atomic_load(&place->segment->tally);
    if (!tally_is_exact(tally))
        return !part_is_pinned(map, link_ref(place->seen)) &&
               atomic_load(&place->segment->tally) == tally;
    return tally_entries(tally) == 0 ||
           (link_shape(place->seen) > SHAPE_SMALLEST && tally_entries(tally) * 8 < place->cells);
}

void map_tidy(struct map *map, struct map_place *place)
{
    if (place->segment && place_is_current(place) && needs_rebuilding(map, place))
        map_rebuild(map, place, 0);
    if (map->header->max_bytes)
        sums_update(map, place, WHILE_CHANGED);
}

/* Eviction. */
#include "map/evict.h"

#include "client/cache/limit.h"
#include "map/pins.h"
#include "map/rebuild.h"
#include "map/spans.h"
#include "map/swap.h"

#define LAP ((uint64_t)1 << MAP_HAND_BITS)

enum {
    RUN_CELLS = 64, /* that a thread claims at a time */
    /* A thread evicts a little more than it needs, so that several calls share the cost of a run.
     */
    BATCH_DIVISOR = 512,
    MOST_BATCH_BYTES = 4 << 10,
    /* After passing this many entries in a row the hand spares none, and after twice as many it
     * ignores hits too. So no call makes a whole lap of a big cache. */
    PATIENCE = 512,
    RELIEF_DIVISOR = 64,
    MOST_RELIEF_BYTES = 64 << 10,
    MOST_SPANS_TRIED = 2048,
};

struct eviction {
    struct newcomer newcomer;
    struct map_change change;
    uint64_t wanted, freed; /* bytes */
    uint64_t evicted, expired;
    uint32_t passed;    /* entries, since the last eviction */
    uint64_t in_vain;   /* how far the hand has gone since it last met an entry that may go */
    shm_ref other_size; /* an entry of this run whose slot does not suit the newcomer */
};

static unsigned hand_bits_at(const struct map_place *place)
{
    return MAP_HAND_BITS - place->depth * MAP_DIGIT_BITS;
}

/* The hand's position at a cell, in the lap of `hand`. The index may be one past the last. */
static uint64_t hand_at(const struct map_place *place, uint64_t hand, uint32_t index)
{
    uint64_t width = (uint64_t)1 << hand_bits_at(place);
    uint64_t offset = place->cells ? (index * width + place->cells - 1) / place->cells : width;
    return (hand & -width) + offset;
}

static uint32_t path_of_hand(uint64_t hand)
{
    return hand >> MAP_PATH_BITS & (MAP_PATHS - 1);
}

/* A new entry lands at a random distance from the hand. Sparing those that land close ahead of it
 * gives each between half a lap and one and a half. Until the hand first moves, the newer half of
 * the entries gets a lap of grace. */
uint64_t map_first_flags(const struct map *map, const struct map_place *place, uint32_t index)
{
    uint64_t hand = load_relaxed(&map->header->hand);
    if (hand == 0)
        return sums_total(map) > map->header->max_bytes / 2 ? MAP_CELL_GRACE : 0;
    uint64_t position = hand_at(place, (uint64_t)place->path << MAP_PATH_BITS, index);
    return (position - hand) % LAP < LAP / 2 ? MAP_CELL_GRACE : 0;
}

static void evict_entry(struct map *map, struct map_place *place, uint32_t index,
                        struct eviction *eviction)
{
    struct map_item item;
    if (map_read(map, place, index, &item) != MAP_DONE)
        return;
    eviction->in_vain = 0;
    if (!map_remove_among_others(map, place, &item, &eviction->change))
        return;
    eviction->freed += item_bytes(&item);
    eviction->passed = 0;
    if (!item_is_dead(map, &item))
        eviction->evicted++;
    else if (!item_is_cleared(map, &item))
        eviction->expired++;
    if (item_slot_bytes(&item) != eviction->newcomer.slot_bytes)
        eviction->other_size = item.entry;
}

static void pass_cell(struct map *map, struct map_place *place, uint32_t index,
                      struct eviction *eviction)
{
    _Atomic uint64_t *word = &place->segment->cells[index];
    uint64_t cell = load_relaxed(word);
    if (!cell_ref(cell) || cell_ref(cell) == eviction->newcomer.replaced ||
        index == link_removed(place->seen))
        return;
    uint64_t heeded = (eviction->passed < PATIENCE ? MAP_CELL_GRACE : 0) |
                      (eviction->passed < 2 * PATIENCE ? MAP_CELL_HIT : 0);
    if (!(cell & heeded)) {
        evict_entry(map, place, index, eviction);
        return;
    }
    uint64_t aged =
        cell & MAP_CELL_HIT ? (cell & ~MAP_CELL_HIT) | MAP_CELL_GRACE : cell & ~MAP_CELL_GRACE;
    atomic_compare_exchange_strong(word, &cell, aged);
    eviction->passed++;
    eviction->in_vain = 0;
}

static void prefetch_victims(const struct map *map, const struct map_place *place, uint32_t first,
                             uint32_t end)
{
    for (uint32_t index = first; index < end; index++) {
        uint64_t cell = load_relaxed(&place->segment->cells[index]);
        if (cell_ref(cell) && !(cell & (MAP_CELL_HIT | MAP_CELL_GRACE)))
            part_prefetch(map->heap, cell_ref(cell));
    }
}

/* Moves the hand over one run of cells. False if the map is damaged. */
static bool pass_run(struct map *map, struct eviction *eviction)
{
    _Atomic uint64_t *word = &map->header->hand;
    uint64_t hand = load_relaxed(word);
    struct map_place place;
    if (!map_descend(map, path_of_hand(hand), &place))
        return false;
    unsigned bits = hand_bits_at(&place);
    uint32_t index = (uint32_t)(hand % ((uint64_t)1 << bits) * place.cells >> bits);
    uint32_t end = min_u32(index + RUN_CELLS, place.cells);
    uint64_t claimed = hand_at(&place, hand, end);
    if (!map_pin(map, &place) || !atomic_compare_exchange_strong(word, &hand, claimed))
        return true;

    eviction->in_vain += claimed - hand;
    eviction->other_size = 0;
    if (place.segment) {
        tally_join(&place, &eviction->change);
        prefetch_victims(map, &place, index, end);
        for (; index < end && eviction->freed < eviction->wanted; index++)
            pass_cell(map, &place, index, eviction);
        tally_leave(&place, &eviction->change);
    }
    if (index < end) /* The rest of the run is given back. */
        atomic_compare_exchange_strong(word, &claimed, hand_at(&place, hand, index));
    map_tidy(map, &place);
    /* Once in each node, the hand mends the sums above that a killed writer has left. */
    if (place.path % (MAP_FANOUT * map_paths_at(place.depth)) == 0)
        sums_update(map, &place, UP_TO_THE_ROOT);
    if (eviction->other_size)
        map_compact_span(map, eviction->other_size);
    return true;
}

/* False if there was too little to evict. */
static bool evict(struct map *map, uint64_t bytes, struct newcomer newcomer, bool for_budget)
{
    struct eviction eviction = {.newcomer = newcomer, .wanted = bytes};
    uint64_t max_bytes = map->header->max_bytes;
    while (eviction.in_vain <= LAP) {
        if (for_budget) {
            uint64_t total = sums_total(map) + bytes;
            eviction.wanted = total <= max_bytes
                                  ? 0
                                  : eviction.freed + total - max_bytes +
                                        min_u64(max_bytes / BATCH_DIVISOR, MOST_BATCH_BYTES);
        }
        if (eviction.freed >= eviction.wanted || !pass_run(map, &eviction))
            break;
    }
    if (eviction.evicted)
        atomic_fetch_add(&map_stripe(map)->evictions, eviction.evicted);
    if (eviction.expired)
        atomic_fetch_add(&map_stripe(map)->expirations, eviction.expired);
    return eviction.freed > 0;
}

void map_make_room(struct map *map, uint64_t bytes, struct newcomer newcomer)
{
    evict(map, bytes, newcomer, true);
}

/* Empties the span of the first entry ahead of the hand that allows it and has none of `flags`. */
static bool evict_a_span(struct map *map, shm_ref replaced, uint64_t flags)
{
    uint32_t path = path_of_hand(load_relaxed(&map->header->hand)), tried = 0;
    for (uint32_t passed = 0; passed < MAP_PATHS && tried < MOST_SPANS_TRIED;) {
        struct map_place place;
        struct map_item item;
        if (!map_descend(map, path, &place))
            return false;
        for (uint32_t index = 0; index < place.cells; index++) {
            if (map_read(map, &place, index, &item) != MAP_DONE)
                continue;
            tried++;
            if (!(item.cell & flags) && map_evict_span(map, item.entry, replaced))
                return true;
        }
        passed += map_paths_at(place.depth);
        path = place_end(&place) % MAP_PATHS;
    }
    return false;
}

/* Evicting cold entries is enough if one has the right size. Going on so until a whole span fell
 * free would empty the cache, so after that it takes one span at a time. */
bool map_evict_for_heap(struct map *map, struct newcomer newcomer, unsigned round)
{
    uint64_t total = sums_total(map);
    if (heap_bytes_in_use(map->heap) + map->wanted > heap_limit(map->heap) + total)
        return false;
    uint64_t bytes = max_u64(map->wanted, min_u64(total / RELIEF_DIVISOR, MOST_RELIEF_BYTES));
    bool evicted = round == 0 ? evict(map, bytes, newcomer, false)
                              : evict_a_span(map, newcomer.replaced, MAP_CELL_HIT) ||
                                    evict_a_span(map, newcomer.replaced, 0);
    map_unpin(map);
    limit_reclaim(map->cache);
    return evicted;
}

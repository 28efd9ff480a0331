/* One map, and a plain model of what it must hold. */
#include "tests/crash/map_model.h"

enum { CHURNED_KEYS = 400 };

struct map_model model;

void fix_the_secret(shm_ref map)
{
    struct map_header *header = (void *)(world.view.base + map);
    struct random fixed = {1};
    for (size_t i = 0; i < sizeof header->secret; i++)
        header->secret[i] = (uint8_t)random_next(&fixed);
}

void model_begin(uint64_t max_bytes, uint64_t bystanders)
{
    model = (struct map_model){
        .map = released(shm_map_open(world.heap, "map", max_bytes)),
        .before = NO_VERSION,
        .after = NO_VERSION,
        .may_evict = max_bytes != 0,
    };
    fix_the_secret(model.map);
    while (model.bystanders < bystanders)
        model_add_bystander();
}

void model_add_bystander(void)
{
    store(world.heap, model.map, ++model.bystanders, 1, VALUE_SIZE);
}

void model_expect(int64_t before, int64_t after, size_t size)
{
    if (before != NO_VERSION)
        store(world.heap, model.map, VICTIMS_KEY, before, size);
    model.before = before;
    model.after = after;
}

struct map_place place_of(uint64_t key)
{
    struct map map;
    struct map_key hashed;
    struct map_place place;
    require(map_find(&world.view, model.map, &map));
    map_key_init(&hashed, map.header->secret, &key, sizeof key);
    require(map_descend(&map, hashed.path, &place));
    return place;
}

void churn_the_map(void)
{
    /* Few enough not to split the root, and then enough. */
    static const uint64_t counts[] = {CHURNED_KEYS / 16, CHURNED_KEYS / 8, CHURNED_KEYS};
    for (size_t round = 0; round < COUNT_OF(counts); round++) {
        for (uint64_t key = FIRST_SPARE_KEY; key < FIRST_SPARE_KEY + counts[round]; key++)
            store(world.heap, model.map, key, 1, VALUE_SIZE);
        for (uint64_t key = FIRST_SPARE_KEY; key < FIRST_SPARE_KEY + counts[round]; key++)
            require(shm_map_remove(world.heap, model.map, KEY(key)) == 0 || model.may_evict ||
                    model.clears);
    }
    world.view.header->maps.audits_wanted++;
}

void require_old_or_new(void)
{
    int64_t version = fetch_version(world.heap, model.map, VICTIMS_KEY, SHM_MAP_PEEK).version;
    bool is_evicted = model.may_evict && version == NO_VERSION;
    require_msg(version == model.after || (version == model.before && !world.ledger->returned) ||
                    is_evicted,
                "the victim's key has the version %lld", (long long)version);
    uint64_t present = 0;
    for (uint64_t key = VICTIMS_KEY + 1; key <= model.bystanders; key++)
        present += fetch_version(world.heap, model.map, key, SHM_MAP_PEEK).version == 1;
    if (!model.may_evict)
        require_eq(present, model.clears && version == model.after ? 0 : model.bystanders);
    struct shm_map_stats stats = map_stats_of(world.heap, model.map);
    require_eq(stats.entries, present + (version != NO_VERSION));
    require_map_whole(world.heap, model.map);

    store(world.heap, model.map, FIRST_SPARE_KEY, 2, 2 * VALUE_SIZE);
    if (stats.max_bytes)
        require_le(map_stats_of(world.heap, model.map).bytes, stats.max_bytes + KIB);
    require_eq(fetch_version(world.heap, model.map, FIRST_SPARE_KEY, SHM_MAP_TAKE).version, 2);
}

static bool is_all_linked(void)
{
    return bytes_in_parts(world.heap) == bytes_linked(world.heap, model.map);
}

void require_nothing_behind(void)
{
    require_old_or_new();
    /* The broker may be dropping dead entries just now. */
    if (world.view.header->maps.need_sweeping)
        WAIT_UNTIL(is_all_linked());
    require_msg(world.view.header->maps.need_sweeping || is_all_linked(),
                "parts of the map have leaked");
}

/* Kills and stops in the calls on maps, and in the broker's work on them. While a victim is
 * stopped, the survivor replaces its segment, and then the map is audited. */
#include "broker/kinds/map_sweeper.h"
#include "client/cache/refill.h"
#include "client/process/current.h"
#include "map/rebuild.h"
#include "map/swap.h"
#include "tests/crash/inline_broker.h"
#include "tests/crash/map_model.h"
#include "tests/support/objects.h"

#include <pthread.h>

enum { FEW = 4, TTL_MS = 1000, SMALL_BUDGET = 2048 };

/* Gives the victim a span for each size of part, so that few of its steps are the allocator's. */
static void warm_up_for_parts(void)
{
    static const size_t values[] = {sizeof(int64_t), VALUE_SIZE, VALUE_SIZE + 16, 4 * VALUE_SIZE};
    static const unsigned shapes[] = {SHAPE_SMALLEST, SHAPE_SMALLEST + 1};
    struct mcache *cache = mcache_of(world.heap);
    warm_up();
    for (size_t i = 0; i < COUNT_OF(values); i++)
        mcache_refill(cache,
                      span_class_of(size_class_of(map_entry_bytes(0, 8, values[i])), NOSCAN));
    for (size_t i = 0; i < COUNT_OF(shapes); i++)
        mcache_refill(cache, span_class_of(size_class_of(shape_bytes(shapes[i])), SCAN));
    require(!cache->small.single_use);
}

static void set_to(size_t size, uint64_t ttl_ms)
{
    const void *value = value_for(VICTIMS_KEY, (struct versioned){model.after, size});
    warm_up_for_parts();
    TRACE(require_ok(shm_map_set(world.heap, model.map, KEY(VICTIMS_KEY), value, size, ttl_ms)));
}

/* ---- One key ---- */

static void have_nothing(void)
{
    model_begin(0, 0);
    model_expect(NO_VERSION, 2, 0);
}

static void have_other_keys(void)
{
    model_begin(0, FEW);
    model_expect(NO_VERSION, 2, 0);
}

static void have_the_key(void)
{
    model_begin(0, FEW);
    model_expect(1, 2, 2 * VALUE_SIZE);
}

static void have_a_large_value(void)
{
    model_begin(0, FEW);
    model_expect(1, 2, LARGE);
}

static void have_a_counter(void)
{
    model_begin(0, FEW);
    model_expect(1, 2, sizeof(int64_t));
}

static void have_a_key_to_remove(void)
{
    model_begin(0, FEW);
    model_expect(1, NO_VERSION, VALUE_SIZE);
}

static void set(void)
{
    set_to(VALUE_SIZE, 0);
}

static void set_large(void)
{
    set_to(LARGE, 0);
}

static void add(void)
{
    const void *value = value_for(VICTIMS_KEY, (struct versioned){2, VALUE_SIZE});
    warm_up_for_parts();
    TRACE(world.ledger->won =
              shm_map_add(world.heap, model.map, KEY(VICTIMS_KEY), value, VALUE_SIZE, 0) == 0);
}

static bool survivor_won;

static void add_it_too(void)
{
    const void *value = value_for(VICTIMS_KEY, (struct versioned){3, VALUE_SIZE});
    survivor_won = shm_map_add(world.heap, model.map, KEY(VICTIMS_KEY), value, VALUE_SIZE, 0) == 0;
    model.after = survivor_won ? 3 : 2;
    churn_the_map();
}

static void require_one_winner(void)
{
    require(!world.ledger->returned || world.ledger->won != survivor_won);
    require_old_or_new();
}

static int swap_counter(int64_t from, int64_t to)
{
    return shm_map_cas(world.heap, model.map, KEY(VICTIMS_KEY),
                       &(struct shm_map_value){.data = &from, .size = sizeof from},
                       &(struct shm_map_value){.data = &to, .size = sizeof to}, 0);
}

static void compare_and_set(void)
{
    warm_up_for_parts();
    TRACE(world.ledger->won = swap_counter(1, 2) == 0);
}

static void swap_it_too(void)
{
    survivor_won = swap_counter(1, 3) == 0;
    model.after = survivor_won ? 3 : 2;
    churn_the_map();
}

static void increment(void)
{
    warm_up_for_parts();
    TRACE(require_ok(shm_map_incr(world.heap, model.map, KEY(VICTIMS_KEY), 1, NULL)));
}

/* So many that the cell's version comes round, and its entry is in the same slot again. */
static void increment_it_too(void)
{
    const int64_t times = 2 * (MAP_CELL_VERSIONS / MAP_CELL_VERSION + 1);
    for (int64_t i = 0; i < times; i++)
        require_ok(shm_map_incr(world.heap, model.map, KEY(VICTIMS_KEY), 1, NULL));
    model.after += times;
    world.view.header->maps.audits_wanted++;
}

static void remove_it(void)
{
    warm_up_for_parts();
    TRACE(world.ledger->won = shm_map_remove(world.heap, model.map, KEY(VICTIMS_KEY)) == 0);
}

static void remove_it_too(void)
{
    survivor_won = shm_map_remove(world.heap, model.map, KEY(VICTIMS_KEY)) == 0;
    churn_the_map();
}

/* ---- Reading ---- */

static void have_a_key_to_read(void)
{
    model_begin(MIB, FEW);
    model_expect(1, 1, VALUE_SIZE);
    model.may_evict = false;
}

static void get(void)
{
    char value[2 * VALUE_SIZE];
    ssize_t size;
    warm_up();
    TRACE(size = shm_map_get(world.heap, model.map, KEY(VICTIMS_KEY), value, sizeof value);
          require_eq(size, VALUE_SIZE); version_in(VICTIMS_KEY, value, VALUE_SIZE));
}

/* The old entry's slot ends up with another key's. */
static void replace_it(void)
{
    store(world.heap, model.map, VICTIMS_KEY, model.after = 2, VALUE_SIZE);
    churn_the_map();
    model_add_bystander();
}

/* The survivor may add one bystander meanwhile. */
static void require_each_key_once(shm_map_iter *iter)
{
    uint8_t seen[FEW + 2] = {0};
    for (const uint64_t *key; (key = shm_map_iter_next(iter, NULL));)
        require(*key < COUNT_OF(seen) && seen[*key]++ == 0);
    require(memchr(seen, 0, FEW + 1) == NULL);
    uint64_t entries = map_stats_of(world.heap, model.map).entries;
    require(entries == FEW + 1 || entries == FEW + 2);
}

static void walk_and_count(void)
{
    shm_map_iter *iter = shm_map_iter_new(world.heap, model.map);
    TRACE(require_each_key_once(iter));
}

/* ---- References ---- */

static struct shm_map_value value_with(shm_ref ref, int64_t version)
{
    return (struct shm_map_value){value_for(VICTIMS_KEY, (struct versioned){version, VALUE_SIZE}),
                                  VALUE_SIZE, ref, 0};
}

/* Only the map leads to the object, and the marker has yet to come to it. */
static void have_a_reference(void)
{
    model_begin(0, FEW);
    model_expect(NO_VERSION, 2, 0);
    model.before = 1;
    struct shm_map_value value = value_with(stamped_new(world.heap, SMALL, 1), 1);
    require_ok(shm_map_put(world.heap, model.map, KEY(VICTIMS_KEY), &value, 0));
    released(value.ref);
}

static void have_a_reference_and_mark(void)
{
    have_a_reference();
    start_marking();
}

static void have_a_reference_to_take(void)
{
    have_a_reference_and_mark();
    model.after = NO_VERSION;
}

static void put_a_reference(void)
{
    warm_up_for_parts();
    struct shm_map_value value = value_with(stamped_new(world.heap, SMALL, 2), 2);
    TRACE(require_ok(shm_map_put(world.heap, model.map, KEY(VICTIMS_KEY), &value, 0));
          shm_release(world.heap, value.ref));
}

static void take_a_reference(void)
{
    char value[VALUE_SIZE];
    warm_up();
    TRACE(require_eq(shm_map_fetch(world.heap, model.map, KEY(VICTIMS_KEY), value, sizeof value,
                                   &world.ledger->made, SHM_MAP_TAKE),
                     VALUE_SIZE));
}

static void require_its_object_intact(void)
{
    char value[VALUE_SIZE];
    shm_ref ref;
    require_nothing_behind();
    if (shm_map_fetch(world.heap, model.map, KEY(VICTIMS_KEY), value, sizeof value, &ref, 0) < 0)
        return;
    uint64_t version = (uint64_t)version_in(VICTIMS_KEY, value, sizeof value).version;
    require(is_live(world.heap, ref) && has_stamp(world.heap, ref, SMALL, version));
    released(ref);
}

/* ---- Growing and shrinking ---- */

static void crowd_a_segment(unsigned shape)
{
    have_nothing();
    for (struct map_place place = {0};
         link_shape(place.seen) != shape || !segment_is_crowded(&place);
         place = place_of(VICTIMS_KEY))
        model_add_bystander();
}

static void crowd_the_smallest_segment(void)
{
    crowd_a_segment(SHAPE_SMALLEST);
}

static void crowd_the_largest_segment(void)
{
    crowd_a_segment(SHAPE_LARGEST);
}

/* One more removal leaves the segment mostly empty. */
static void thin_out_a_segment(void)
{
    model_begin(0, 12);
    model_expect(1, NO_VERSION, VALUE_SIZE);
    uint32_t cells = place_of(VICTIMS_KEY).cells;
    require(cells > shape_cells(SHAPE_SMALLEST));
    while (model.bystanders * 8 >= cells)
        require_ok(shm_map_remove(world.heap, model.map, KEY(model.bystanders--)));
}

static void have_only_the_key(void)
{
    model_begin(0, 0);
    model_expect(1, NO_VERSION, VALUE_SIZE);
}

/* As a rebuilder that was killed would leave it, after one removal. */
static void freeze_a_segment(void)
{
    have_a_key_to_remove();
    struct map_place place = place_of(VICTIMS_KEY);
    segment_freeze(&place);
    require_ok(shm_map_remove(world.heap, model.map, KEY(model.bystanders--)));
}

/* What a stopped rebuilder has frozen must not keep a full heap from being emptied. */
static void remove_in_a_full_heap(void)
{
    uint64_t limit = world.view.header->mheap.limit;
    require_ok(shm_flush(world.heap));
    world.view.header->mheap.limit = 0;
    for (int i = 0; i < 2; i++)
        require_ok(shm_map_remove(world.heap, model.map, KEY(model.bystanders--)));
    world.view.header->mheap.limit = limit;
    world.view.header->maps.audits_wanted++;
}

/* ---- Eviction and expiry ---- */

static void fill_a_cache(void)
{
    model_begin(SMALL_BUDGET, 0);
    model_expect(NO_VERSION, 2, 0);
    while (map_stats_of(world.heap, model.map).evictions < FEW)
        model_add_bystander();
    for (uint64_t key = 1; key <= model.bystanders; key += 2)
        fetch_version(world.heap, model.map, key, 0);
}

static void set_a_bigger_value(void)
{
    set_to(4 * VALUE_SIZE, 0);
}

/* Two spans of entries are left sparse, so the next eviction moves the rest of one. */
static void leave_spans_sparse(void)
{
    enum { SIZE = MEDIUM - 64, PER_SPAN = 8 };
    model_begin(2 * PER_SPAN * MEDIUM + KIB, 0);
    model_expect(NO_VERSION, 2, 0);
    while (model.bystanders < 2 * PER_SPAN)
        store(world.heap, model.map, ++model.bystanders, 1, SIZE);
    for (uint64_t key = 1; key <= model.bystanders; key++)
        if (key % PER_SPAN >= 2)
            require_ok(shm_map_remove(world.heap, model.map, KEY(key)));
    ((struct map_header *)shm_ptr(world.heap, model.map))->max_bytes = 4 * MEDIUM + KIB;
    require_ok(shm_flush(world.heap));
}

static void set_another_size(void)
{
    set_to(KIB, 0);
}

/* A cache has all the pages that the limit allows, so a new size costs it a span. */
static void fill_the_heap_with_a_cache(void)
{
    model_begin(GIB, 0);
    model_expect(NO_VERSION, 2, 0);
    while (model.bystanders < 3 * FEW)
        store(world.heap, model.map, ++model.bystanders, 1, 2 * MEDIUM - 64);
    require_ok(shm_flush(world.heap));
}

static void set_at_the_limit(void)
{
    const void *value = value_for(VICTIMS_KEY, (struct versioned){model.after, KIB});
    warm_up();
    world.view.header->mheap.limit = heap_bytes_in_use(&world.view) + PAGE_BYTES;
    TRACE(require_ok(shm_map_set(world.heap, model.map, KEY(VICTIMS_KEY), value, KIB, 0)));
}

static void lift_the_limit(void)
{
    world.view.header->mheap.limit = world.view.capacity / 2;
}

static void *store_expiring_entries(void *unused)
{
    warm_up();
    for (uint64_t key = FIRST_SPARE_KEY; key < FIRST_SPARE_KEY + FEW; key++)
        require_ok(
            try_store(world.heap, model.map, key, (struct versioned){1, VALUE_SIZE}, TTL_MS));
    return unused;
}

/* Another thread stores them. This one has then done none of its share of sweeping, so the victim's
 * first write does some. */
static void leave_expired_entries(void)
{
    pthread_t thread;
    have_other_keys();
    require_ok(pthread_create(&thread, NULL, store_expiring_entries, NULL));
    require_ok(pthread_join(thread, NULL));
    world_pass_time(2 * TTL_MS);
}

static void set_and_drop_the_expired(void)
{
    set_to(VALUE_SIZE, 1000 * TTL_MS);
}

static void require_the_expired_dropped(void)
{
    if (world.ledger->returned)
        require_le(FEW, map_stats_of(world.heap, model.map).expirations);
    require_old_or_new();
}

/* ---- The whole map ---- */

static void have_keys_to_clear(void)
{
    have_a_key_to_remove();
    model.clears = true;
}

static void clear(void)
{
    warm_up();
    TRACE(require_ok(shm_map_clear(world.heap, model.map)));
}

/* The victim's entry is stored either before the clear or after it. */
static void clear_it_meanwhile(void)
{
    require_ok(shm_map_clear(world.heap, model.map));
    model.bystanders = 0;
    model.may_evict = true;
}

static void open_a_map(void)
{
    warm_up();
    TRACE_MAKING(shm_map_open(world.heap, "opened", 0));
}

static void open_it_too(void)
{
    model.map = released(shm_map_open(world.heap, "opened", 0));
}

static void require_one_map(void)
{
    shm_ref made = world.ledger->returned ? world.ledger->made : 0;
    shm_ref map = released(shm_map_open(world.heap, "opened", 0));
    require((!made || made == map) && (!model.map || model.map == map));
    store(world.heap, map, VICTIMS_KEY, 1, VALUE_SIZE);
}

/* ---- The broker ---- */

/* A writer has died with its new entry in hand, and another map has become garbage. */
static void leave_parts_to_audit(void)
{
    have_the_key();
    kill_on_entry(set, (uintptr_t)map_swap, 1);
    model.after = model.before;
    shm_ref garbage = require_ref(shm_map_new(world.heap, 0));
    fix_the_secret(garbage);
    store(world.heap, garbage, 1, 1, VALUE_SIZE);
    store(world.heap, garbage, 2, 1, LARGE);
    released(garbage);
}

static void audit(void)
{
    inline_broker_begin(&world.view);
    inline_broker_collect_until(STAGE_AUDIT);
    TRACE(inline_broker_collect_until(STAGE_DROP_SPECIALS));
}

static void have_a_reference_to_mark(void)
{
    have_a_reference();
    model.after = model.before;
}

static void leave_expired_entries_to_the_broker(void)
{
    leave_expired_entries();
    model.after = NO_VERSION;
}

static void sweep_the_map(void)
{
    struct map_sweeper sweeper = {0};
    inline_broker_begin(&world.view);
    TRACE(map_sweeper_step(&sweeper, &world.view));
}

#define CHECKED_BY(inspector, concluder) .inspect = (inspector), .conclude = (concluder)
#define CHECKED CHECKED_BY(require_old_or_new, require_nothing_behind)
#define CHURNED CHECKED, .race = churn_the_map
#define CONTESTED(rival) CHECKED_BY(require_one_winner, require_nothing_behind), .race = (rival)
#define REFERRING CHECKED_BY(NULL, require_its_object_intact), .race = churn_the_map

const struct scenario map_scenarios[] = {
    {"map: split a segment", set, crowd_the_largest_segment, CHURNED},
    {"map: evict at the heap's limit", set_at_the_limit, fill_the_heap_with_a_cache, CHECKED,
     .race = lift_the_limit, .on_death = lift_the_limit},
    {"map: move entries together", set_another_size, leave_spans_sparse, CHURNED},
    {"map: evict", set_a_bigger_value, fill_a_cache, CHURNED},
    {"map: set the first key", set, have_nothing, CHURNED},
    {"map: set a new key", set, have_other_keys, CHURNED},
    {"map: replace a value", set, have_the_key, CHURNED},
    {"map: replace a large value", set_large, have_a_large_value, CHURNED},
    {"map: add", add, have_other_keys, CONTESTED(add_it_too)},
    {"map: compare and set", compare_and_set, have_a_counter, CONTESTED(swap_it_too)},
    {"map: increment", increment, have_a_counter, CHECKED, .race = increment_it_too},
    {"map: remove a key", remove_it, have_a_key_to_remove, CONTESTED(remove_it_too)},
    {"map: remove the last key", remove_it, have_only_the_key, CHURNED},
    {"map: remove from a frozen segment", remove_it, freeze_a_segment, CONTESTED(remove_it_too)},
    {"map: get", get, have_a_key_to_read, CHECKED, .race = replace_it},
    {"map: walk and count", walk_and_count, have_a_key_to_read, CHECKED, .race = replace_it},
    {"map: put a reference, while marking", put_a_reference, have_a_reference_and_mark, REFERRING},
    {"map: take a reference, while marking", take_a_reference, have_a_reference_to_take, REFERRING},
    {"map: grow a segment", set, crowd_the_smallest_segment, CHURNED},
    {"map: grow as the heap fills", set, crowd_the_smallest_segment, CHECKED,
     .race = remove_in_a_full_heap},
    {"map: shrink a segment", remove_it, thin_out_a_segment, CHURNED},
    {"map: drop expired entries", set_and_drop_the_expired, leave_expired_entries,
     CHECKED_BY(require_the_expired_dropped, require_nothing_behind), .race = churn_the_map},
    {"map: clear", clear, have_keys_to_clear, CHURNED},
    {"map: set while another clears", set, have_other_keys, CHECKED, .race = clear_it_meanwhile},
    {"map: open", open_a_map, CHECKED_BY(require_one_map, NULL), .race = open_it_too},
    {"map: the broker audits", audit, leave_parts_to_audit, CHURNED},
    {"map: the broker marks", trace_marking, have_a_reference_to_mark, REFERRING},
    {"map: the broker drops entries", sweep_the_map, leave_expired_entries_to_the_broker, CHURNED},
    {0},
};

/* Every heap in tests/stored/ opens, holds what its inventory says, and can be used. If a change
 * makes this fail, the change needs a new format version and a migration. */
#include "heap/base/layout.h"
#include "tests/stored/inventory.h"
#include "tests/support/sample_heap.h"

/* Each version has a clean heap and a killed one. A loop test's index picks one of them all. */
enum { STORED_HEAPS = 2 * FORMAT_VERSION };

static pid_t keeper;
static shm_heap *heap;
static struct inventory inventory;

static bool is_killed(int index)
{
    return index % 2;
}

static int format_of(int index)
{
    return index / 2 + 1;
}

static const char *unpack(int index)
{
    const char *path = text_of("%s/heap", runtime_dir());
    run_ok("xz -dc '%s/tests/stored/format-%d-%s.xz' >%s", source_dir(), format_of(index),
           is_killed(index) ? "killed" : "clean", path);
    return path;
}

static void serve(const char *path, bool unclean)
{
    keeper = shmd_start(NULL, text_of("--backing %s %s", path, unclean ? "--accept-unclean" : ""));
    heap = heap_attach(NULL, 0);
    shm_ref ref = require_ref(shm_root_get(heap, INVENTORY_ROOT));
    require_le(sizeof inventory, shm_usable_size(heap, ref));
    memcpy(&inventory, shm_ptr(heap, ref), sizeof inventory);
    require(inventory.item_count > 0 && inventory.name_count > 0 && inventory.queue_count > 0);
    require_eq(shm_heap_id(heap), inventory.heap_id);
}

static void require_intact(const struct item *item)
{
    require_eq(shm_lifetime_of(heap, item->ref), item->lifetime);
    require_eq(shm_usable_size(heap, item->ref), item->usable);
    require_eq(shm_nrefs(heap, item->ref), item->nrefs);
    require_ok(shm_enter(heap));
    for (size_t i = 0; i < item->nrefs; i++)
        require_eq(shm_load(heap, item->ref, i), i == 0 || i == item->nrefs - 1 ? item->target : 0);
    require_ok(shm_leave(heap));
    const uint8_t *bytes = shm_ptr(heap, item->ref);
    for (size_t i = item->nrefs * sizeof(shm_ref); i < item->size; i++)
        require_eq(bytes[i], pattern_byte(item->ref, i));
}

static uint64_t require_kept_items_intact(void)
{
    uint64_t kept = 0;
    for (uint64_t i = 0; i < inventory.item_count; i++) {
        if (inventory.items[i].fate == FATE_KEPT) {
            require_intact(&inventory.items[i]);
            kept++;
        }
    }
    require_heap_sound();
    return kept;
}

static void require_only_kept_items_survive(void)
{
    uint64_t live = live_after_collection(heap);
    require_eq(live, require_kept_items_intact());
    for (uint64_t i = 0; i < inventory.item_count; i++)
        require_eq(is_live(heap, inventory.items[i].ref), inventory.items[i].fate == FATE_KEPT);
}

static void require_roots(void)
{
    uint64_t present = 0;
    for (uint64_t i = 0; i < inventory.name_count; i++) {
        require_eq(shm_root_get(heap, inventory.names[i].text), inventory.names[i].ref);
        present += inventory.names[i].ref != 0;
    }
    require_error(shm_root_get(heap, EXPIRED_ROOT), 0, ENOENT);
    require_error(shm_root_get(heap, OWNED_ROOT), 0, ENOENT);
    require_eq(stats_of(heap).roots, present);
}

static void require_profile(void)
{
    json_object *profile = shmstat_json("--profile");
    require_eq(length_at(profile, "/processes"), 1);
    require_eq(number_at(profile, "/processes/0/bytes"), inventory.profiled_bytes);
    ck_assert_str_eq(text_at(profile, "/processes/0/name"), "maker");
    ck_assert_str_eq(text_at(profile, "/processes/0/state"), "gone");
    require_contains(text_at(profile, "/processes/0/sites/0/frames/0/module"), "/maker");
}

static void require_map(shm_ref map)
{
    for (uint32_t key = 0, value; key < MAP_KEYS; key++) {
        ssize_t size = shm_map_get(heap, map, &key, sizeof key, &value, sizeof value);
        require(key % REMOVED_EVERY ? size == sizeof value && value == key * key : size == -1);
    }
    for (uint32_t key = 0; key < 2 * MAP_KEYS; key++)
        require_eq(shm_map_add(heap, map, &key, sizeof key, "", 0, 0),
                   key < MAP_KEYS && key % REMOVED_EVERY ? -1 : 0);
}

static void require_cache(shm_ref cache, shm_ref object)
{
    static uint8_t value[LARGE_VALUE];
    struct shm_map_stats stats;
    int64_t count;
    shm_ref ref;
    require_ok(shm_map_incr(heap, cache, "count", strlen("count"), 1, &count));
    require_eq(count, -4);
    require_eq(shm_map_get(heap, cache, "lasting", strlen("lasting"), value, sizeof value), 3);
    require_error(shm_map_get(heap, cache, "lapsed", strlen("lapsed"), NULL, 0), -1, ENOENT);
    require_eq(shm_map_get(heap, cache, "large", strlen("large"), value, LARGE_VALUE), LARGE_VALUE);
    for (size_t i = 0; i < sizeof value; i++)
        require_eq(value[i], pattern_byte(0, i));
    require_eq(shm_map_fetch(heap, cache, "object", strlen("object"), NULL, 0, &ref, 0), 0);
    require_eq(ref, object);
    require_ok(shm_release(heap, ref));
    require_ok(shm_map_stats(heap, cache, &stats, sizeof stats));
    require(stats.entries == 4 && stats.max_bytes == CACHE_BUDGET && stats.bytes > LARGE_VALUE);
}

static void require_transaction_is_undone(struct structures *structures)
{
    require_eq(shm_mutex_lock(heap, &structures->mutex, PATIENCE_MS), 1);
    require_eq(structures->balance, structures->committed_balance);
    require(!is_live(heap, structures->added) && is_live(heap, structures->doomed));
    require_error(shm_cond_wait(heap, &structures->cond, &structures->mutex, 0), -1, ETIMEDOUT);
    require_ok(shm_tx_free(heap, &structures->mutex, structures->doomed));
    require_ok(shm_mutex_unlock(heap, &structures->mutex));
}

/* It then drops them, so that the heap holds only what the inventory lists. */
static void require_structures(void)
{
    require_ok(shm_collect(heap));
    shm_ref ref = require_ref(shm_root_get(heap, STRUCTURES_ROOT));
    struct structures *structures = shm_ptr(heap, ref);
    require_transaction_is_undone(structures);
    require_map(shm_root_get(heap, MAP_ROOT));
    require_cache(shm_root_get(heap, CACHE_ROOT), structures->cached_object);
    require_heap_sound();
    require_ok(shm_root_remove(heap, MAP_ROOT) || shm_root_remove(heap, CACHE_ROOT));
    require_ok(shm_root_remove(heap, STRUCTURES_ROOT) || shm_free(heap, ref));
}

static shm_ref receive(shm_ref channel, int timeout)
{
    shm_ref ref = require_ref(shm_chan_recv(heap, channel, timeout));
    if (shm_lifetime_of(heap, ref) != SHM_LIFETIME_MANUAL)
        require_ok(shm_release(heap, ref));
    return ref;
}

static void drain_and_refill(const struct stored_channel *queue)
{
    int refusal = queue->closed ? EPIPE : ETIMEDOUT;
    for (const shm_ref *message = queue->messages; *message; message++)
        require_eq(receive(queue->channel, 0), *message);
    require_error(shm_chan_recv(heap, queue->channel, 0), 0, refusal);
    for (uint32_t i = 0; i < queue->capacity && !queue->closed; i++)
        require_ok(shm_chan_send(heap, queue->channel, queue->channel, 0));
    require_error(shm_chan_send(heap, queue->channel, queue->channel, 0), -1, refusal);
}

static void require_each_finalizer_runs_once(void)
{
    shm_ref first = receive(inventory.finalized, 0);
    require(first == inventory.due[0] || first == inventory.due[1]);
    require_eq(receive(inventory.finalized, PATIENCE_MS), inventory.due[first == inventory.due[0]]);
    require_ok(shm_collect(heap));
    require_error(shm_chan_recv(heap, inventory.finalized, 0), 0, ETIMEDOUT);

    require_ok(shm_root_remove(heap, ARMED_ROOT));
    require_ok(shm_collect(heap));
    require_eq(receive(inventory.finalized, PATIENCE_MS), inventory.armed);
}

static void require_everything_can_be_freed(void)
{
    for (uint64_t i = 0; i < inventory.name_count; i++)
        require_ok(shm_root_set(heap, inventory.names[i].text, 0));
    for (uint64_t i = 0; i < inventory.item_count; i++)
        if (inventory.items[i].fate == FATE_KEPT &&
            inventory.items[i].lifetime == SHM_LIFETIME_MANUAL)
            require_ok(shm_free(heap, inventory.items[i].ref));
    require_eq(live_after_collection(heap), 0);
    require_eq(stats_of(heap).bad_frees, inventory.bad_frees);
    require_ok(shm_flush(heap));
    require_ok(shm_trim(heap));
    run_ok("shmstat --check --strict");
}

START_TEST(a_stored_heap_holds_its_inventory_through_use_and_reopening)
{
    const char *path = unpack(_i);
    run_ok("shmstat --check --file %s %s", path, is_killed(_i) ? "" : "--strict");
    serve(path, is_killed(_i));
    require_kept_items_intact();
    if (format_of(_i) >= 2)
        require_structures();
    require_only_kept_items_survive();
    require_roots();
    require_profile();

    churn(heap, 0, 2000);
    shm_ref added = stamped_new(heap, KIB, 1);
    require_ok(shm_root_set(heap, "added", added));
    require_ok(shm_detach(heap));
    shmd_stop(keeper);

    serve(path, false);
    require_kept_items_intact();
    require_eq(shm_root_get(heap, "added"), added);
    require(has_stamp(heap, added, KIB, 1));
    require_ok(shm_root_remove(heap, "added"));
    for (uint64_t i = 0; i < inventory.queue_count; i++)
        drain_and_refill(&inventory.queues[i]);
    require_each_finalizer_runs_once();
    require_everything_can_be_freed();
}
END_TEST

START_TEST(a_heap_stored_after_a_kill_reads_as_its_client_left_it)
{
    const char *path = unpack(2 * _i + 1);
    json_object *stored = shmstat_json(text_of("--file %s", path));
    require_contains(run("shmd --backing %s -- true", path).err, "--accept-unclean");
    serve(path, true);

    require_eq(number_at(stored, "/limit_bytes"), inventory.limit_bytes);
    require_eq(number_at(stored, "/live_bytes"), inventory.live_bytes);
    require_eq(number_at(stored, "/live_objects"), inventory.live_objects);
    require_eq(number_at(stored, "/bad_frees"), inventory.bad_frees);
    require_eq(number_at(stored, "/collections"), inventory.collections);
    require(number_at(stored, "/returned_bytes") < (int64_t)OBJECTS_OFFSET); /* not the header */
    require_eq(length_at(stored, "/clients"), 1);
    ck_assert_str_eq(text_at(stored, "/clients/0/name"), "maker");
    ck_assert_str_eq(text_at(stored, "/clients/0/state"), "dead");
    require(number_at(stored, "/clients/0/holds") > 0);
    require(number_at(stored, "/clients/0/cached_bytes") > 0);
    require(number_at(stored, "/clients/0/region_bytes") > 0);
    wait_for_clients(heap, 1);
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("stored");
    TCase *tests = add_case(suite, "stored");
    tcase_add_loop_test(tests, a_stored_heap_holds_its_inventory_through_use_and_reopening, 0,
                        STORED_HEAPS);
    tcase_add_loop_test(tests, a_heap_stored_after_a_kill_reads_as_its_client_left_it, 0,
                        FORMAT_VERSION);
    return run_suite(suite);
}

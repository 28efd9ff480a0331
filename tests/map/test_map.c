/* The calls of <shm/map.h>, on maps that never evict. */
#include "tests/support/maps.h"
#include "tests/support/objects.h"

#define TEXT(text) text, strlen(text)

static shm_heap *heap;
static shm_ref map;

static pid_t begin(const char *limit)
{
    pid_t keeper = shmd_start(NULL, text_of("--limit %s", limit));
    heap = heap_attach(NULL, 0);
    map = require_ref(shm_map_new(heap, 0));
    return keeper;
}

static void end(void)
{
    require_eq(bytes_in_parts(heap), bytes_linked(heap, map));
    require_heap_sound();
    require_ok(shm_release(heap, map));
    require_eq(live_after_collection(heap), 0);
    require_heap_empty(heap);
}

START_TEST(a_key_is_set_added_read_and_removed)
{
    char buffer[8] = "";
    begin("16M");
    require_error(shm_map_get(heap, map, TEXT("key"), buffer, sizeof buffer), -1, ENOENT);
    require_error(shm_map_remove(heap, map, TEXT("key")), -1, ENOENT);
    require_ok(shm_map_add(heap, map, TEXT("key"), TEXT("first"), 0));
    require_error(shm_map_add(heap, map, TEXT("key"), TEXT("second"), 0), -1, EEXIST);
    require_eq(shm_map_get(heap, map, TEXT("key"), buffer, sizeof buffer), 5);
    require(strcmp(buffer, "first") == 0);
    require_ok(shm_map_set(heap, map, TEXT("key"), TEXT("longer than the buffer"), 0));
    require_eq(shm_map_get(heap, map, TEXT("key"), buffer, 3), 22);
    require(strcmp(buffer, "lonst") == 0);
    require_eq(shm_map_get(heap, map, TEXT("key"), NULL, 0), 22);
    require_error(shm_map_get(heap, map, "key", 4, NULL, 0), -1, ENOENT);
    require_ok(shm_map_set(heap, map, NULL, 0, NULL, 0, 0));
    require_eq(shm_map_get(heap, map, "", 0, buffer, sizeof buffer), 0);
    require_ok(shm_map_remove(heap, map, TEXT("key")));

    struct shm_map_stats stats = map_stats_of(heap, map);
    require(stats.entries == 1 && stats.hits == 4 && stats.misses == 2 && stats.max_bytes == 0);
    end();
}
END_TEST

START_TEST(bad_arguments_are_refused_and_change_nothing)
{
    static char key[SHM_MAP_KEY_MAX + 1];
    begin("16M");
    shm_ref others[] = {0, 12345, map + 64, require_ref(shm_alloc(heap, 1408)),
                        require_ref(shm_new(heap, 1408, 1))};
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        require_error(shm_map_set(heap, others[i], KEY(1), "", 0, 0), -1, EINVAL);
        require_error(shm_map_get(heap, others[i], KEY(1), NULL, 0), -1, EINVAL);
        require_error(shm_map_clear(heap, others[i]), -1, EINVAL);
        require_error(shm_map_iter_new(heap, others[i]), NULL, EINVAL);
        require_contains(shm_last_error(), "needs a map");
    }
    require_error(shm_map_get(NULL, map, KEY(1), NULL, 0), -1, EINVAL);
    require_error(shm_map_set(heap, map, key, sizeof key, "", 0, 0), -1, E2BIG);
    require_error(shm_map_get(heap, map, key, SIZE_MAX, NULL, 0), -1, E2BIG);
    require_error(shm_map_set(heap, map, KEY(1), key, SHM_MAP_VALUE_MAX + 1, 0), -1, E2BIG);
    require_error(shm_map_set(heap, map, KEY(1), key, SHM_MAP_VALUE_MAX, 0), -1, ENOMEM);
    require_error(shm_map_set(heap, map, NULL, 1, "", 0, 0), -1, EINVAL);
    require_error(shm_map_set(heap, map, KEY(1), NULL, 1, 0), -1, EINVAL);
    require_error(shm_map_get(heap, map, KEY(1), NULL, 1), -1, EINVAL);
    require_error(shm_map_fetch(heap, map, KEY(1), NULL, 0, NULL, 4), -1, EINVAL);
    require_error(shm_map_put(heap, map, KEY(1), NULL, 0), -1, EINVAL);
    require_error(shm_map_put(heap, map, KEY(1), &(struct shm_map_value){.ref = others[3]}, 0), -1,
                  EINVAL);
    require_error(shm_store(heap, map, 0, 0), -1, EINVAL);
    require_eq(map_stats_of(heap, map).entries, 0);
    require_ok(shm_map_set(heap, map, key, SHM_MAP_KEY_MAX, key, sizeof key, UINT64_MAX));
    require_eq(shm_map_get(heap, map, key, SHM_MAP_KEY_MAX, NULL, 0), sizeof key);
    require_ok(shm_free(heap, others[3]));
    require_ok(shm_release(heap, others[4]));
    end();
}
END_TEST

START_TEST(a_counter_starts_at_zero_and_never_overflows)
{
    int64_t count = 0;
    begin("16M");
    require_ok(shm_map_incr(heap, map, KEY(1), -5, &count));
    require_eq(count, -5);
    require_error(shm_map_incr(heap, map, KEY(1), INT64_MIN, &count), -1, ERANGE);
    for (int i = 0; i < 2000; i++) /* more than a cell has versions */
        require_ok(shm_map_incr(heap, map, KEY(1), 1, NULL));
    require_eq(fetch_version(heap, map, 1, 0).version, 1995);
    store(heap, map, 2, 0, 9);
    require_error(shm_map_incr(heap, map, KEY(2), 1, &count), -1, EINVAL);
    require_eq(count, -5);
    end();
}
END_TEST

START_TEST(compare_and_set_compares_bytes_and_references)
{
    begin("16M");
    struct shm_map_value one = {TEXT("one"), 0, 0}, two = {TEXT("two"), 0, 0};
    struct shm_map_value one_with_ref = {TEXT("one"), require_ref(shm_new(heap, 100, 0)), 0};
    require_error(shm_map_cas(heap, map, KEY(1), &one, &two, 0), -1, EAGAIN);
    require_ok(shm_map_cas(heap, map, KEY(1), NULL, NULL, 0));
    require_ok(shm_map_cas(heap, map, KEY(1), NULL, &one, 0));
    require_error(shm_map_cas(heap, map, KEY(1), NULL, &two, 0), -1, EAGAIN);
    require_error(shm_map_cas(heap, map, KEY(1), &two, NULL, 0), -1, EAGAIN);
    require_error(shm_map_cas(heap, map, KEY(1), &one_with_ref, &two, 0), -1, EAGAIN);
    require_ok(shm_map_cas(heap, map, KEY(1), &one, &one_with_ref, 0));
    require_error(shm_map_cas(heap, map, KEY(1), &one, &two, 0), -1, EAGAIN);
    require_ok(shm_map_cas(heap, map, KEY(1), &one_with_ref, NULL, 0));
    require_eq(map_stats_of(heap, map).entries, 0);
    require_ok(shm_release(heap, one_with_ref.ref));
    end();
}
END_TEST

START_TEST(a_value_keeps_its_object_alive_until_it_goes)
{
    enum { COUNT = 2000, SIZE = 64 };
    char byte;
    shm_ref ref;
    begin("16M");
    for (uint64_t key = 0; key < COUNT; key++) {
        struct shm_map_value value = {"x", 1, stamped_new(heap, SIZE, key), 0};
        require_ok(shm_map_put(heap, map, KEY(key), &value, 0));
        require_ok(shm_release(heap, value.ref));
    }
    require_ok(shm_collect(heap));
    require_ok(shm_collect(heap));
    require_eq(map_stats_of(heap, map).bytes, bytes_in_parts(heap) + COUNT * SIZE);
    require_eq(shm_map_fetch(heap, map, KEY(0), NULL, 0, &ref, SHM_MAP_TAKE), 1);
    require_eq(ref, 0); /* The value did not fit, so it stays. */
    for (uint64_t key = 0; key < COUNT; key++) {
        require_eq(shm_map_fetch(heap, map, KEY(key), &byte, 1, &ref, key % 2 ? SHM_MAP_TAKE : 0),
                   1);
        require(has_stamp(heap, ref, SIZE, key));
        if (key < COUNT - 1)
            require_ok(shm_release(heap, ref));
    }
    require_ok(shm_collect(heap));
    require_eq(shm_reachable_bytes(heap), 1408 + (COUNT / 2 + 1) * SIZE);
    require_ok(shm_release(heap, ref));

    /* Maps that lead only to each other are garbage too. */
    shm_ref inner = require_ref(shm_map_new(heap, 0));
    require_ok(shm_map_put(heap, inner, KEY(0), &(struct shm_map_value){.ref = map}, 0));
    require_ok(shm_map_put(heap, map, KEY(0), &(struct shm_map_value){.ref = inner}, 0));
    require_ok(shm_release(heap, inner));
    require_ok(shm_collect(heap));
    require_eq(map_stats_of(heap, inner).entries, 1);
    require_ok(shm_release(heap, map));
    require_eq(live_after_collection(heap), 0);
}
END_TEST

START_TEST(a_map_grows_and_gives_its_memory_back_with_no_broker)
{
    enum { COUNT = 30000, KEPT = 100 };
    pid_t keeper = begin("32M");
    shmd_kill(keeper);
    for (uint64_t key = 0; key < COUNT; key++)
        store(heap, map, key, 1, 8 + key % 200);
    require_map_whole(heap, map);
    struct shm_map_stats full = map_stats_of(heap, map);
    require_eq(full.entries, COUNT);
    require_eq(stats_of(heap).live_bytes, full.bytes + shm_usable_size(heap, map));
    for (uint64_t key = KEPT; key < COUNT; key++)
        require_ok(shm_map_remove(heap, map, KEY(key)));
    require_eq(require_map_whole(heap, map), KEPT * 8 + KEPT * (KEPT - 1) / 2);
    require_le(bytes_in_parts(heap), full.bytes / 100);
    require_ok(shm_map_clear(heap, map));
    require_eq(map_stats_of(heap, map).entries, 0);
    require_le(bytes_in_parts(heap), COUNT);
}
END_TEST

START_TEST(iteration_meets_each_lasting_key_once_while_the_map_changes)
{
    enum { LASTING = 1000, ADDED = 20 };
    static uint8_t seen[LASTING];
    uint64_t key, next_key = LASTING;
    size_t size;
    begin("32M");
    for (key = 0; key < LASTING; key++)
        store(heap, map, key, 1, 8);
    shm_map_iter *iter = shm_map_iter_new(heap, map);
    for (const char *next; (next = shm_map_iter_next(iter, &size));) {
        require(size == sizeof key && next[size] == '\0');
        memcpy(&key, next, sizeof key);
        if (key >= LASTING) {
            require_ok(shm_map_remove(heap, map, KEY(key)));
            continue;
        }
        seen[key]++;
        for (int i = 0; i < ADDED; i++)
            store(heap, map, next_key++, 1, 8);
    }
    require_error(shm_map_iter_next(iter, NULL), NULL, ENOENT);
    shm_map_iter_free(iter);
    for (key = 0; key < LASTING; key++)
        require_eq(seen[key], 1);
    end();
}
END_TEST

START_TEST(racing_callers_open_one_map_and_lose_no_increment)
{
    enum { WORKERS = 4, INCREMENTS = 5000 };
    pid_t workers[WORKERS];
    heap = heap_start("16M");
    for (int i = 0; i < WORKERS; i++) {
        IN_CHILD (workers[i]) {
            map = require_ref(shm_map_open(heap, "counts", 0));
            for (int n = 0; n < INCREMENTS; n++)
                require_ok(shm_map_incr(heap, map, KEY(7), 1, NULL));
        }
    }
    for (int i = 0; i < WORKERS; i++)
        child_join(workers[i]);
    map = require_ref(shm_map_open(heap, "counts", MIB));
    require_eq(fetch_version(heap, map, 7, 0).version, WORKERS * INCREMENTS);
    require_eq(map_stats_of(heap, map).max_bytes, 0);

    shm_ref other = require_ref(shm_new(heap, 100, 0));
    require_ok(shm_root_set(heap, "counts", other));
    require_ok(shm_release(heap, other));
    require_error(shm_map_open(heap, "counts", 0), 0, EINVAL);
    require_contains(shm_last_error(), "is not a map");
    require_error(shm_map_open(heap, "", 0), 0, EINVAL);
    require_ok(shm_root_remove(heap, "counts"));
    require_ok(shm_collect(heap));
    end();
}
END_TEST

START_TEST(a_read_only_attachment_reads_counts_and_iterates)
{
    shm_ref ref;
    begin("16M");
    store(heap, map, 1, 42, 100);
    struct shm_map_value value = {value_for(2, (struct versioned){0, 8}), 8, map, 0};
    require_ok(shm_map_put(heap, map, KEY(2), &value, 60000));
    shm_heap *reader = heap_attach(NULL, SHM_ATTACH_READONLY);
    require_eq(fetch_version(reader, map, 1, 0).version, 42);
    require_eq(require_map_whole(reader, map), 108);
    require_error(shm_map_fetch(reader, map, KEY(2), &ref, 8, &ref, 0), -1, EROFS);
    require_error(shm_map_remove(reader, map, KEY(1)), -1, EROFS);
    require_error(shm_map_new(reader, 0), 0, EROFS);
    end();
}
END_TEST

START_TEST(a_full_heap_keeps_old_values_and_can_be_emptied)
{
    uint64_t count = 0;
    begin("2M");
    while (try_store(heap, map, count, (struct versioned){1, 100}, 0) == 0)
        count++;
    require_eq(errno, ENOMEM);
    require_le(8000, count);
    chain_alloc(heap, KIB, SIZE_MAX);
    require_error(try_store(heap, map, 0, (struct versioned){2, 50000}, 0), -1, ENOMEM);
    require_eq(fetch_version(heap, map, 0, 0).version, 1);
    require_eq(map_stats_of(heap, map).entries, count);
    for (uint64_t key = 0; key < count; key += 2)
        require_ok(shm_map_remove(heap, map, KEY(key)));
    store(heap, map, 1, 2, 100);
    require_eq(require_map_whole(heap, map), count / 2 * 100);
    chain_alloc(heap, KIB, SIZE_MAX);
    require_ok(shm_map_clear(heap, map));
    require_eq(map_stats_of(heap, map).entries, 0);
    store(heap, map, 0, 2, 50000);
    require_eq(bytes_in_parts(heap), bytes_linked(heap, map));
    require_heap_sound();
}
END_TEST

START_TEST(an_entry_expires_no_sooner_than_asked_and_a_counter_keeps_its_window)
{
    enum { TTL_MS = 100 };
    int64_t count = 0;
    begin("16M");
    int64_t began = now_ms();
    require_ok(try_store(heap, map, 1, (struct versioned){1, 8}, TTL_MS));
    require_ok(try_store(heap, map, 2, (struct versioned){1, 8}, TTL_MS));
    store(heap, map, 2, 2, 8);
    bool was_slow = now_ms() - began >= TTL_MS; /* key 2 may then have expired once */
    require_ok(shm_map_incr_expiring(heap, map, KEY(3), 1, TTL_MS, NULL));
    WAIT_UNTIL(shm_map_incr_expiring(heap, map, KEY(3), 1, 600000, &count) == 0 && count == 1);
    require_le(TTL_MS, now_ms() - began);
    require(!has_key(heap, map, 1) && has_key(heap, map, 2));
    require_error(shm_map_remove(heap, map, KEY(1)), -1, ENOENT);
    require_eq(map_stats_of(heap, map).entries, 2);
    require_ok(shm_map_add(heap, map, KEY(1), "", 0, 0));
    WAIT_UNTIL(map_stats_of(heap, map).expirations >= 2);
    require_le(map_stats_of(heap, map).expirations, was_slow ? 3 : 2);
    end();
}
END_TEST

enum { EXPIRING = 5000 };

static void store_expiring(void)
{
    for (uint64_t key = 0; key < EXPIRING; key++)
        require_ok(try_store(heap, map, key, (struct versioned){1, 200}, 50));
    WAIT_UNTIL(map_stats_of(heap, map).entries == 0);
}

START_TEST(the_broker_drops_the_expired_entries_of_an_idle_map)
{
    begin("16M");
    store_expiring();
    WAIT_UNTIL(map_stats_of(heap, map).expirations == EXPIRING &&
               bytes_in_parts(heap) <= EXPIRING * 2);
    require_heap_sound();
}
END_TEST

START_TEST(writers_drop_expired_entries_when_there_is_no_broker)
{
    shmd_kill(begin("16M"));
    store_expiring();
    for (int i = 0; i < 4 * EXPIRING; i++)
        store(heap, map, EXPIRING, i, 8);
    require_eq(map_stats_of(heap, map).expirations, EXPIRING);
    require_le(bytes_in_parts(heap), EXPIRING * 2);
}
END_TEST

START_TEST(a_writer_cannot_starve_the_reader_of_a_big_value)
{
    pid_t writer;
    begin("32M");
    store(heap, map, 1, 0, LARGEST_VALUE);
    IN_CHILD (writer) {
        const void *value = value_for(1, (struct versioned){1, LARGEST_VALUE});
        for (;;)
            require_ok(shm_map_set(heap, map, KEY(1), value, LARGEST_VALUE, 0));
    }
    WAIT_UNTIL(fetch_version(heap, map, 1, 0).version == 1);
    for (int i = 0; i < 8; i++)
        require_eq(fetch_version(heap, map, 1, 0).version, 1);
    child_kill(writer);
    require_ok(shm_collect(heap));
    end();
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "map", a_key_is_set_added_read_and_removed, bad_arguments_are_refused_and_change_nothing,
        a_counter_starts_at_zero_and_never_overflows, compare_and_set_compares_bytes_and_references,
        a_value_keeps_its_object_alive_until_it_goes,
        a_map_grows_and_gives_its_memory_back_with_no_broker,
        iteration_meets_each_lasting_key_once_while_the_map_changes,
        racing_callers_open_one_map_and_lose_no_increment,
        a_read_only_attachment_reads_counts_and_iterates,
        a_full_heap_keeps_old_values_and_can_be_emptied,
        an_entry_expires_no_sooner_than_asked_and_a_counter_keeps_its_window,
        the_broker_drops_the_expired_entries_of_an_idle_map,
        writers_drop_expired_entries_when_there_is_no_broker,
        a_writer_cannot_starve_the_reader_of_a_big_value);
}

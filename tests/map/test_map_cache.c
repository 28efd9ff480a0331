/* Maps with a budget: what they evict, and what they never refuse. */
#include "client/handle/handle.h"
#include "heap/base/gc.h"
#include "heap/base/mailbox.h"
#include "tests/support/maps.h"
#include "tests/support/objects.h"

static shm_heap *heap;
static shm_ref cache;
static size_t budget;
static uint64_t next_key;

static pid_t begin(const char *limit, size_t max_bytes)
{
    pid_t keeper = shmd_start(NULL, text_of("--limit %s", limit));
    heap = heap_attach(NULL, 0);
    cache = require_ref(shm_map_new(heap, budget = max_bytes));
    return keeper;
}

/* Stores new keys, whose values come to so many bytes. */
static void pour(size_t bytes, size_t size)
{
    for (size_t poured = 0; poured < bytes; poured += size)
        store(heap, cache, next_key++, 1, size);
}

static uint64_t count_present(uint64_t first, uint64_t end, uint64_t stride, unsigned flags)
{
    uint64_t count = 0;
    for (uint64_t key = first; key < end; key += stride)
        count += fetch_version(heap, cache, key, flags).version != NO_VERSION;
    return count;
}

static void require_filled(unsigned least_percent)
{
    struct shm_map_stats stats = map_stats_of(heap, cache);
    require_le(stats.bytes, budget);
    require_le(budget / 100 * least_percent, stats.bytes);
    require_eq(bytes_in_parts(heap), bytes_linked(heap, cache));
}

START_TEST(a_cache_fills_its_budget_and_keeps_what_is_new_or_used)
{
    enum { HOT = 500 };
    begin("32M", MIB);
    for (int round = 0; round < 20; round++) {
        pour(budget / 4, 100);
        require_eq(count_present(0, HOT, 1, 0), HOT);
        require_eq(count_present(next_key - 200, next_key, 1, SHM_MAP_PEEK), 200);
    }
    require_filled(97);
    struct shm_map_stats stats = map_stats_of(heap, cache);
    require_eq(stats.entries + stats.evictions, next_key);
    require_map_whole(heap, cache);
    require_heap_sound();
}
END_TEST

START_TEST(a_value_that_fits_the_budget_is_stored_and_any_other_evicts_nothing)
{
    begin("32M", 2 * MIB);
    pour(2 * budget, 1000);
    uint64_t entries = map_stats_of(heap, cache).entries;
    require_error(try_store(heap, cache, 0, (struct versioned){1, budget}, 0), -1, E2BIG);
    require_contains(shm_last_error(), "whole budget");
    require_eq(map_stats_of(heap, cache).entries, entries);
    store(heap, cache, 0, 1, budget / 4);
    require_le(entries * 7 / 10, map_stats_of(heap, cache).entries);
    store(heap, cache, 1, 1, budget - 16 * KIB);
    require(has_key(heap, cache, 1));
    require_filled(99);

    budget = 200;
    cache = require_ref(shm_map_new(heap, budget));
    pour(1000, 8);
    require(has_key(heap, cache, next_key - 1));
    require_le(map_stats_of(heap, cache).bytes, budget);
}
END_TEST

START_TEST(a_cache_turns_over_in_a_tight_heap_while_the_collector_is_held_up)
{
    pid_t keeper = begin("4M", 3 * MIB), blocker;
    struct pipe_box entered = mailbox_new();
    IN_CHILD (blocker) {
        require_ok(shm_enter(heap));
        mailbox_send(entered, 1);
        sleep_until_killed();
    }
    mailbox_receive(entered);
    mailbox_request_cycle(&heap->heap);
    WAIT_UNTIL(gc_is_marking(gc_state(&heap->heap)));
    pour(4 * budget, 300);
    require_filled(95);
    shmd_kill(keeper);
    pour(4 * budget, 40000);
    require_filled(95);
    pour(4 * budget, 1000);
    require_filled(95);
    child_kill(blocker);
}
END_TEST

START_TEST(a_full_heap_costs_a_cache_only_what_the_new_value_needs)
{
    begin("8M", GIB);
    shm_ref neighbour = require_ref(shm_alloc(heap, 2 * MIB));
    pour(12 * MIB, 200);
    uint64_t entries = map_stats_of(heap, cache).entries;
    require_le(4 * MIB / 240, entries);
    store(heap, cache, 0, 1, 100 * KIB);
    store(heap, cache, 1, 1, 5000);
    require_le(entries * 9 / 10, map_stats_of(heap, cache).entries);

    require_ok(shm_map_remove(heap, cache, KEY(0)));
    require_ok(shm_map_clear(heap, cache));
    require_ok(shm_free(heap, neighbour));
    require_ref(shm_alloc(heap, 5 * MIB));
    pour(4 * MIB, 200);
    entries = map_stats_of(heap, cache).entries;
    require_error(try_store(heap, cache, 0, (struct versioned){1, 4 * MIB}, 0), -1, ENOMEM);
    require_eq(map_stats_of(heap, cache).entries, entries);
    store(heap, cache, 0, 1, 2 * MIB);
    store(heap, cache, 0, 2, 2 * MIB); /* There is no room for both. */
    require_eq(fetch_version(heap, cache, 0, 0).version, 2);
    require_heap_sound();
}
END_TEST

START_TEST(survivors_of_the_old_size_do_not_keep_its_spans)
{
    enum { STRIDE = 50 };
    begin("64M", 8 * MIB);
    pour(budget * 7 / 10, 200);
    uint64_t small_keys = next_key, hot = count_present(0, small_keys, STRIDE, 0);
    for (int round = 0; round < 48; round++) {
        pour(budget / 16, 40000);
        require_eq(count_present(0, small_keys, STRIDE, 0), hot);
    }
    require_filled(95);
    require_ok(shm_flush(heap));
    require_le(stats_of(heap).span_bytes, budget * 5 / 4);
    require_map_whole(heap, cache);
    require_heap_sound();
}
END_TEST

START_TEST(referenced_objects_count_against_the_budget)
{
    begin("64M", 4 * MIB);
    for (uint64_t key = 0; key < 100; key++) {
        struct shm_map_value value = {.ref = require_ref(shm_new(heap, 64 * KIB, 0)),
                                      .extra_bytes = 64 * KIB};
        require_ok(shm_map_put(heap, cache, KEY(key), &value, 0));
        require_ok(shm_release(heap, value.ref));
    }
    require_eq(map_stats_of(heap, cache).entries, 31);
    require_filled(95);
    require_ok(shm_collect(heap));
    require_le(stats_of(heap).live_bytes, budget / 2);
    struct shm_map_value huge = {.ref = require_ref(shm_new(heap, budget, 0))};
    require_error(shm_map_put(heap, cache, KEY(0), &huge, 0), -1, E2BIG);
}
END_TEST

START_TEST(expired_entries_make_room_before_live_ones_are_evicted)
{
    enum { PAIRS = 3000 };
    shmd_kill(begin("32M", 2 * PAIRS * 270));
    pour(PAIRS * 200, 200);
    for (int i = 0; i < PAIRS; i++)
        require_ok(try_store(heap, cache, next_key++, (struct versioned){1, 200}, 50));
    WAIT_UNTIL(map_stats_of(heap, cache).entries <= PAIRS);
    pour(PAIRS * 190, 200);
    require_le(PAIRS * 95 / 100, count_present(0, PAIRS, 1, 0));
}
END_TEST

START_TEST(writers_together_stay_within_the_budget)
{
    enum { WORKERS = 4 };
    pid_t workers[WORKERS];
    begin("64M", 2 * MIB);
    for (unsigned i = 0; i < WORKERS; i++) {
        IN_CHILD (workers[i]) {
            struct random random = random_stream(i);
            for (int n = 0; n < 10000; n++) {
                uint64_t key = random_below(&random, 5000);
                if (fetch_version(heap, cache, key, 0).version == NO_VERSION || n % 4 == 0)
                    store(heap, cache, key, n, 8 + random_size(&random, 40000));
            }
        }
    }
    for (int i = 0; i < WORKERS; i++)
        child_join(workers[i]);
    require_filled(85);
    require_map_whole(heap, cache);
    struct shm_map_stats stats = map_stats_of(heap, cache);
    require_eq(stats.hits + stats.misses, WORKERS * 10000);
    require_heap_sound();
}
END_TEST

START_TEST(a_full_heap_makes_a_map_with_no_budget_drop_what_has_expired)
{
    pid_t keeper = begin("8M", 0);
    child_stop(keeper);
    require_ok(kill(child_of(keeper), SIGKILL));
    require_ref(shm_alloc(heap, 3 * MIB));
    const struct versioned value = {1, 900};
    for (; next_key < 4000; next_key++)
        require_ok(try_store(heap, cache, next_key, value, 500));
    WAIT_UNTIL(map_stats_of(heap, cache).entries == 0);
    store(heap, cache, next_key, 1, 3 * MIB);
    require_ok(kill(keeper, SIGCONT));
}
END_TEST

int main(void)
{
    return RUN_TESTS("map as a cache", a_cache_fills_its_budget_and_keeps_what_is_new_or_used,
                     a_value_that_fits_the_budget_is_stored_and_any_other_evicts_nothing,
                     a_cache_turns_over_in_a_tight_heap_while_the_collector_is_held_up,
                     a_full_heap_costs_a_cache_only_what_the_new_value_needs,
                     survivors_of_the_old_size_do_not_keep_its_spans,
                     referenced_objects_count_against_the_budget,
                     expired_entries_make_room_before_live_ones_are_evicted,
                     writers_together_stay_within_the_budget,
                     a_full_heap_makes_a_map_with_no_budget_drop_what_has_expired);
}

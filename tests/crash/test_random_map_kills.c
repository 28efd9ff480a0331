/* Workers and the broker are killed at random while they use maps. After each round of kills every
 * value is whole, every acknowledged increment is counted, and every part in the heap is linked. */
#include "client/handle/handle.h"
#include "heap/base/mailbox.h"
#include "tests/crash/accounting.h"
#include "tests/support/maps.h"
#include "tests/support/objects.h"

#include <signal.h>

enum {
    SOAK_KILLS = 100000,
    SAMPLE_KILLS = 250,
    KILLS_PER_ROUND = 250,
    ROUNDS_PER_CHECK = 10,
    KILLS_PER_REPORT = 10000,
    WORKERS = 4,
    MOST_OPERATIONS = 16, /* before a worker's fuse is lit */
    LONGEST_FUSE_NS = 100000,
    COUNTERS = 4,
    TABLE_KEYS = 900,
    CACHE_KEYS = 20000,
    CACHE_BYTES = 256 << 10,
    OBJECT_KEYS = 64,
    OBJECT_SIZE = 200,
    LARGE_SIZE = 33000,
    SCRATCH_KEYS = 100,
};

/* The table grows in one round and shrinks in the next, and is then replaced. The scratch map
 * expires and is cleared. */
enum { COUNTS, TABLE, CACHE, OBJECTS, SCRATCH, MAPS };

struct worker {
    _Atomic int64_t begun[COUNTERS], acknowledged[COUNTERS];
    _Atomic uint64_t operations;
};

static struct {
    shm_heap *heap;
    shm_ref maps[MAPS];
    struct worker *workers; /* shared */
    struct random random;
    pid_t keeper, pids[WORKERS];
    unsigned kills, rounds;
} soak;

/* ---- The load ---- */

static void count(struct worker *worker, struct random *random)
{
    uint64_t key = random_below(random, COUNTERS);
    worker->begun[key]++;
    require_ok(shm_map_incr(soak.heap, soak.maps[COUNTS], KEY(key), 1, NULL));
    worker->acknowledged[key]++;
}

static void store_any(shm_ref map, uint64_t key, struct random *random, uint64_t ttl_ms)
{
    /* With few sizes, a worker spends little of its short life on taking spans. */
    size_t size = random_below(random, 200) == 0 ? LARGE_SIZE : random_below(random, 2) ? 40 : 200;
    struct versioned value = {(int64_t)random_below(random, INT64_MAX), size};
    require_ok(try_store(soak.heap, map, key, value, ttl_ms));
}

static void use_the_table(struct random *random)
{
    uint64_t key = random_below(random, TABLE_KEYS);
    if (random_below(random, 8) < (soak.rounds % 2 ? 1U : 7U))
        store_any(soak.maps[TABLE], key, random, 0);
    else
        fetch_version(soak.heap, soak.maps[TABLE], key, SHM_MAP_TAKE);
}

static void use_the_cache(struct random *random)
{
    uint64_t key = random_below(random, random_below(random, 2) ? CACHE_KEYS : OBJECT_KEYS);
    if (fetch_version(soak.heap, soak.maps[CACHE], key, 0).version == NO_VERSION)
        store_any(soak.maps[CACHE], key, random, 0);
}

static void check_object(uint64_t key, unsigned flags)
{
    uint64_t tag;
    shm_ref ref;
    if (shm_map_fetch(soak.heap, soak.maps[OBJECTS], KEY(key), &tag, sizeof tag, &ref, flags) < 0) {
        require_eq(errno, ENOENT);
        return;
    }
    require(has_stamp(soak.heap, ref, OBJECT_SIZE, tag));
    require_ok(shm_release(soak.heap, ref));
}

static void use_an_object(struct random *random)
{
    uint64_t key = random_below(random, OBJECT_KEYS), tag = random_below(random, INT64_MAX);
    check_object(key, tag % 4 ? 0 : SHM_MAP_TAKE);
    if (tag % 2)
        return;
    struct shm_map_value value = {&tag, sizeof tag, stamped_new(soak.heap, OBJECT_SIZE, tag), 0};
    require_ok(shm_map_put(soak.heap, soak.maps[OBJECTS], KEY(key), &value, 0));
    require_ok(shm_release(soak.heap, value.ref));
}

static void use_the_scratch_map(struct random *random)
{
    if (random_below(random, SCRATCH_KEYS) == 0)
        require_ok(shm_map_clear(soak.heap, soak.maps[SCRATCH]));
    store_any(soak.maps[SCRATCH], random_below(random, SCRATCH_KEYS), random,
              random_below(random, 3));
}

/* A worker keeps to one use, and counts. It then has few pages to fault in. */
static void operate(struct worker *worker, uint64_t use, struct random *random)
{
    static void (*const uses[])(struct random *) = {use_the_table, use_the_table,
                                                    use_the_cache, use_the_cache,
                                                    use_an_object, use_the_scratch_map};
    if (random_below(random, 4) > 0)
        uses[use % COUNT_OF(uses)](random);
    else
        count(worker, random);
    worker->operations++;
}

/* ---- The kills ---- */

static void start_worker(unsigned number)
{
    struct random random = {random_next(&soak.random)};
    uint64_t use = random_next(&random);
    IN_CHILD (soak.pids[number]) {
        alarm(PATIENCE_MS / 1000);
        for (uint64_t left = 1 + random_below(&random, MOST_OPERATIONS); left > 0; left--)
            operate(&soak.workers[number], use, &random);
        arm_sigkill(1 + random_below(&random, LONGEST_FUSE_NS));
        for (;;)
            operate(&soak.workers[number], use, &random);
    }
}

static unsigned await_death(void)
{
    unsigned number = await_killed_worker(soak.pids, WORKERS);
    soak.kills++;
    return number;
}

/* Collections, with their audits, run among the workers. One round in four kills the broker. */
static void kill_for_a_round(void)
{
    unsigned fatal = (unsigned)random_below(&soak.random, 4 * KILLS_PER_ROUND);
    for (unsigned number = 0; number < WORKERS; number++)
        start_worker(number);
    for (unsigned started = WORKERS; started < KILLS_PER_ROUND; started++) {
        start_worker(await_death());
        if (started % 32 == 0 || started + 1 == fatal)
            mailbox_request_cycle(&soak.heap->heap);
        if (started == fatal)
            require_ok(kill(broker_pid(soak.keeper), SIGKILL));
    }
    for (unsigned left = WORKERS; left > 0; left--)
        await_death();
    soak.rounds++;
}

/* ---- The checks ---- */

/* The call that a kill interrupted may have counted. The next round starts from what it did. */
static void check_counters(void)
{
    for (uint64_t key = 0; key < COUNTERS; key++) {
        int64_t begun = 0, acknowledged = 0, counted = 0;
        for (struct worker *worker = soak.workers; worker < soak.workers + WORKERS; worker++) {
            begun += atomic_exchange(&worker->begun[key], 0);
            acknowledged += atomic_exchange(&worker->acknowledged[key], 0);
        }
        require_ok(shm_map_incr(soak.heap, soak.maps[COUNTS], KEY(key), 0, &counted));
        require_le(acknowledged, counted);
        require_le(counted, begun);
        require_ok(shm_map_remove(soak.heap, soak.maps[COUNTS], KEY(key)));
    }
}

static bool is_all_linked(void)
{
    uint64_t linked = 0;
    if (shm_collect(soak.heap) != 0)
        return false; /* The broker has yet to be replaced. */
    for (unsigned i = 0; i < MAPS; i++)
        linked += bytes_linked(soak.heap, soak.maps[i]);
    return linked == bytes_in_parts(soak.heap);
}

static void check_maps(void)
{
    check_counters();
    for (unsigned i = 0; i < MAPS; i++)
        require_map_whole(soak.heap, soak.maps[i]);
    WAIT_UNTIL(is_all_linked()); /* The broker may be dropping expired entries. */
    for (uint64_t key = 0; key < OBJECT_KEYS; key++)
        check_object(key, 0);

    /* The kills have not made the cache lose track of its size. */
    for (uint64_t key = CACHE_KEYS; key < CACHE_KEYS + CACHE_BYTES / 16 / KIB; key++)
        store(soak.heap, soak.maps[CACHE], key + soak.kills, 1, 4 * KIB);
    require_le(map_stats_of(soak.heap, soak.maps[CACHE]).bytes, CACHE_BYTES * 1.1);

    /* Workers may have been killed after they evicted for large values, so only a cache that has
     * turned over must be full. */
    for (uint64_t key = 0; key < 4 * CACHE_BYTES / 256; key++)
        store(soak.heap, soak.maps[CACHE], (uint64_t)soak.rounds << 32 | key, 1, 200);
    uint64_t bytes = map_stats_of(soak.heap, soak.maps[CACHE]).bytes;
    require_le(bytes, CACHE_BYTES);
    require_le(CACHE_BYTES * 0.95, bytes);
}

START_TEST(random_kills_leave_values_whole_increments_counted_and_nothing_behind)
{
    uint64_t operations = 0;
    soak.keeper = shmd_start(NULL, "--limit 64M");
    soak.heap = heap_attach(NULL, 0);
    soak.workers = shared_memory(WORKERS * sizeof *soak.workers);
    soak.random = random_stream(0);
    for (unsigned i = 0; i < MAPS; i++)
        soak.maps[i] = require_ref(shm_map_new(soak.heap, i == CACHE ? CACHE_BYTES : 0));
    for (uint64_t key = 0; key < CACHE_BYTES / KIB; key++)
        store(soak.heap, soak.maps[CACHE], key, 1, KIB);

    while (soak.kills < (soaking() ? SOAK_KILLS : SAMPLE_KILLS)) {
        kill_for_a_round();
        check_maps();
        if (soak.rounds % 2 == 0) {
            require_ok(shm_release(soak.heap, soak.maps[TABLE]));
            soak.maps[TABLE] = require_ref(shm_map_new(soak.heap, 0));
        }
        if (soak.rounds % ROUNDS_PER_CHECK == 1)
            require_heap_sound();
        if (soak.kills % KILLS_PER_REPORT == 0 && soak.kills < SOAK_KILLS)
            (void)dprintf(STDOUT_FILENO, "%u kills so far\n", soak.kills);
    }
    for (unsigned i = 0; i < MAPS; i++)
        require_ok(shm_release(soak.heap, soak.maps[i]));
    for (unsigned i = 0; i < WORKERS; i++)
        operations += soak.workers[i].operations;
    unsigned in_a_write = soak.heap->heap.header->maps.audits_wanted;
    require_ok(shm_collect(soak.heap));
    require_no_page_lost(soak.heap);
    (void)dprintf(STDOUT_FILENO,
                  "%u kills in %zu operations on maps, about %u of them in a write\n", soak.kills,
                  (size_t)operations, in_a_write);
}
END_TEST

int main(void)
{
    return RUN_TESTS("random map kills",
                     random_kills_leave_values_whole_increments_counted_and_nothing_behind);
}

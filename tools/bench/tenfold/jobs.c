/* The broker's jobs, by the broker's own processor time. Each but the first two is given as many
 * things to do as the option `job` says, and ends with a collection. */
#include "tenfold.h"

enum { ROUNDS = 3, POLL_MS = 2 };

static uint64_t count;

static void collect(void)
{
    must(shm_collect(heap));
}

static void trim(void)
{
    must(shm_trim(heap));
}

static void drop_objects(void)
{
    for (uint64_t i = 0; i < count; i++)
        must(shm_release(heap, must_get(shm_new(heap, OBJECT_BYTES, 0))));
    collect();
}

static void *hold_and_die(void *unused)
{
    shm_region *region = shm_region_new(heap);
    for (uint64_t i = 0; i < count; i++) {
        must_get(shm_new(heap, OBJECT_BYTES, 0));
        must_get(shm_region_alloc(region, OBJECT_BYTES));
    }
    return unused;
}

static void lose_a_client(void)
{
    child_join(child_start(hold_and_die, NULL));
    collect();
}

static void expire_roots(void)
{
    for (uint64_t i = 0; i < count; i++)
        must(shm_root_set_expiring(heap, name_of("brief", i), load_map, 0));
    collect();
}

static void deliver_finalizers(void)
{
    shm_ref channel = must_get(shm_chan_new(heap, CHANNEL_CAPACITY));
    for (uint64_t i = 0; i < count; i++) {
        shm_ref object = must_get(shm_new(heap, OBJECT_BYTES, 0));
        must(shm_set_finalizer(heap, object, channel));
        must(shm_release(heap, object));
    }
    collect();
    for (uint64_t i = 0; i < count; i++)
        must(shm_release(heap, must_get(shm_chan_recv(heap, channel, FOR_EVER))));
    must(shm_release(heap, channel));
}

/* The keys outlast their writing, or the writer would drop them itself. */
static void expire_keys(void)
{
    struct shm_map_stats stats = {0};
    shm_ref map = must_get(shm_map_new(heap, 0));
    for (uint64_t i = 0; i < count; i++)
        must(shm_map_set(heap, map, &i, sizeof i, &i, sizeof i, 1 + count / 1000));
    while (stats.expirations < count) {
        sleep_ns(POLL_MS * NS_PER_MS + count * 1000);
        must(shm_map_stats(heap, map, &stats, sizeof stats));
    }
    must(shm_release(heap, map));
    collect();
}

static void measure_job(const char *label, void (*job)(void), unsigned rounds)
{
    for (unsigned round = 0; round < rounds; round++) {
        collect();
        uint64_t began = time_used(BROKER);
        job();
        note_time(label, (double)(time_used(BROKER) - began));
    }
}

void measure_jobs(void)
{
    count = option("job");
    measure_job("Broker: a collection", collect, ROUNDS);
    measure_job("Broker: a trim", trim, ROUNDS);
    measure_job("Broker: sweeping garbage", drop_objects, ROUNDS);
    measure_job("Broker: reaping a dead client", lose_a_client, ROUNDS);
    measure_job("Broker: expiring roots", expire_roots, ROUNDS);
    measure_job("Broker: delivering finalizers", deliver_finalizers, ROUNDS);
    measure_job("Broker: expiring keys", expire_keys, 1);
    collect();
    trim();
}

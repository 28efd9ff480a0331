/* What the broker's periodic jobs read while there is little to do. The broker is gone, and the
 * test runs the jobs itself and counts their reads of the tables. */
#include "broker/gc/collector.h"
#include "heap/table/finalizer.h"
#include "tests/support/objects.h"

enum { ARMED = 2000, CAPACITY = 4 };

static shm_heap *heap;
static struct collector collector;
static unsigned walks, lookups;

__typeof__(finalizers_each) __real_finalizers_each, __wrap_finalizers_each;
__typeof__(finalizer_get) __real_finalizer_get, __wrap_finalizer_get;

bool __wrap_finalizers_each(const struct heap *of, bool (*visit)(struct finalizer, void *),
                            void *context)
{
    walks++;
    return __real_finalizers_each(of, visit, context);
}

struct finalizer __wrap_finalizer_get(const struct heap *of, shm_ref object)
{
    lookups++;
    return __real_finalizer_get(of, object);
}

static void start_without_a_broker(void)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    collector_init(&collector, (struct heap *)heap);
}

static void replace_the_broker(void)
{
    collector_destroy(&collector);
    collector_init(&collector, (struct heap *)heap);
}

static void collect(void)
{
    collector_start(&collector);
    while (collector.stage != STAGE_IDLE)
        require_eq(collector_step(&collector), STEP_WORKED);
}

static size_t deliver(void)
{
    walks = lookups = 0;
    return finalizers_deliver(collector.heap, &collector.backlog);
}

static shm_ref new_finalized(shm_ref chan)
{
    shm_ref ref = require_ref(shm_new(heap, 32, 0));
    require_ok(shm_set_finalizer(heap, ref, chan));
    return ref;
}

/* A full channel, for which `waiting` more objects wait once a cycle has run. */
static shm_ref overfill(unsigned waiting)
{
    shm_ref chan = require_ref(shm_chan_new(heap, CAPACITY));
    for (unsigned i = 0; i < CAPACITY + waiting; i++)
        require_ok(shm_release(heap, new_finalized(chan)));
    return chan;
}

/* Receives until nothing more is delivered. Each object is marked, so none may come twice. */
static unsigned drain(shm_ref chan)
{
    unsigned count = 0;
    do {
        for (shm_ref ref; (ref = shm_chan_recv(heap, chan, 0)); count++)
            require_eq(words_of(heap, ref)[0]++, 0);
    } while (deliver() > 0);
    return count;
}

START_TEST(a_full_channel_costs_one_look_however_many_finalizers_there_are)
{
    start_without_a_broker();
    shm_ref stuck = overfill(ARMED), served = overfill(10);
    for (unsigned i = 0; i < ARMED; i++)
        new_finalized(served);
    collect();
    require(collector_has_backlog(&collector));
    require_eq(deliver(), 0);
    require(walks == 0 && lookups == 2);

    words_of(heap, require_ref(shm_chan_recv(heap, served, 0)))[0]++;
    require_eq(deliver(), 1);
    require(walks == 0 && lookups <= 4);
    require_eq(drain(served), CAPACITY + 10 - 1);
    require(walks == 0 && lookups == 1);
    require_eq(drain(stuck), CAPACITY + ARMED);
    require(!collector_has_backlog(&collector));
}
END_TEST

START_TEST(waiting_finalizers_outlast_cycles_and_brokers)
{
    start_without_a_broker();
    shm_ref chan = overfill(10);
    collect();
    for (unsigned i = 0; i < 5; i++)
        require_ok(shm_release(heap, new_finalized(chan)));
    collect();
    replace_the_broker();
    require(collector_has_backlog(&collector));
    require_eq(deliver(), 0);
    require_eq(walks, 1);
    require_eq(drain(chan), CAPACITY + 15);
    require(!collector_has_backlog(&collector));
}
END_TEST

START_TEST(closing_a_full_channel_ends_the_wait_for_it)
{
    start_without_a_broker();
    shm_ref chan = overfill(10);
    collect();
    require_ok(shm_chan_close(heap, chan));
    require_eq(deliver(), 10);
    require(!collector_has_backlog(&collector));
    require_eq(drain(chan), CAPACITY);
}
END_TEST

int main(void)
{
    return RUN_TESTS("chores", a_full_channel_costs_one_look_however_many_finalizers_there_are,
                     waiting_finalizers_outlast_cycles_and_brokers,
                     closing_a_full_channel_ends_the_wait_for_it);
}

/* What the broker's periodic jobs read while there is little to do. The broker is gone, and the
 * test runs the jobs itself and counts their reads of the tables. */
#include "broker/gc/collector.h"
#include "heap/base/heap_clock.h"
#include "heap/table/finalizer.h"
#include "tests/support/objects.h"

#include <stdio.h>

enum { ARMED = 2000, CAPACITY = 4, ROOTS = 2000, HOUR_MS = 3600000 };

static shm_heap *heap, *owner;
static struct collector collector;
static unsigned walks, lookups, entries_read;
static void (*before_reading)(void);

__typeof__(finalizers_each) __real_finalizers_each, __wrap_finalizers_each;
__typeof__(finalizer_get) __real_finalizer_get, __wrap_finalizer_get;
__typeof__(table_visit_cell) __real_table_visit_cell, __wrap_table_visit_cell;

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

bool __wrap_table_visit_cell(const struct heap *of, const struct table_view *view, uint64_t index,
                             table_visitor visit, void *context)
{
    entries_read++;
    if (before_reading)
        before_reading();
    return __real_table_visit_cell(of, view, index, visit, context);
}

static void start_without_a_broker(void)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    heap = heap_attach(NULL, 0);
    owner = heap_attach(NULL, 0);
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

/* The walks are for the tiny objects, for marking and for delivery. */
START_TEST(a_cycle_walks_the_finalizers_three_times_even_to_follow_a_chain_of_them)
{
    start_without_a_broker();
    shm_ref chan = require_ref(shm_chan_new(heap, CAPACITY)), last = chan;
    for (unsigned i = 0; i < ARMED; i++)
        new_finalized(chan);
    for (unsigned i = 0; i < 20; i++) {
        shm_ref next = require_ref(shm_chan_new(heap, CAPACITY));
        require_ok(shm_set_finalizer(heap, last, next));
        require_ok(shm_release(heap, last = next));
    }
    shm_ref dropped = new_finalized(chan);
    require_ok(shm_release(heap, dropped));
    walks = 0;
    collect();
    require_eq(walks, 3);
    require(is_live(heap, last));
    require_eq(shm_chan_length(heap, last), 0);
    require_eq(shm_chan_recv(heap, chan, 0), dropped);
}
END_TEST

static const char *name_of(unsigned number)
{
    static char name[16];
    (void)snprintf(name, sizeof name, "%u", number);
    return name;
}

static void count_entry(struct table_key key, const struct table_item *item, void *count)
{
    (void)key;
    (void)item;
    ++*(unsigned *)count;
}

/* Makes a pass. Gives the number of roots that are left, whether or not they have expired. */
static unsigned expire(void)
{
    unsigned count = 0;
    entries_read = 0;
    require(roots_expire(collector.heap, &collector.expiries));
    require(table_each(collector.heap, TABLE_ROOTS, count_entry, &count));
    return count;
}

static void pass_hours(unsigned hours)
{
    collector.heap->header->clock.offset += (uint64_t)hours * HOUR_MS * MILLISECOND;
}

static bool pass_is_due(void)
{
    return heap_clock_passed(collector.heap, collector.heap->header->roots.next_expiry);
}

/* Root i expires after i + 0.5 hours. */
static shm_ref set_spread_out_roots(unsigned first, unsigned end)
{
    shm_ref ref = require_ref(shm_alloc(heap, 8));
    for (uint64_t i = first; i < end; i++)
        require_ok(
            shm_root_set_expiring(heap, name_of((unsigned)i), ref, i * HOUR_MS + HOUR_MS / 2));
    return ref;
}

START_TEST(a_pass_reads_only_the_roots_that_are_due_or_have_changed)
{
    start_without_a_broker();
    shm_ref ref = set_spread_out_roots(0, ROOTS);
    require_eq(expire(), ROOTS);
    require(!pass_is_due());
    pass_hours(3);
    require(pass_is_due());
    require_eq(expire(), ROOTS - 3);
    require_eq(entries_read, 3);
    require(!pass_is_due());

    require_ok(shm_root_set(heap, name_of(3), ref));
    require_ok(shm_root_set_expiring(heap, name_of(4), ref, 100 * (uint64_t)HOUR_MS));
    require_ok(shm_root_set_expiring(heap, name_of(ROOTS - 1), ref, HOUR_MS));
    pass_hours(3);
    require_eq(expire(), ROOTS - 5);
    require_eq(entries_read, 3);
    require(shm_root_get(heap, name_of(3)) && shm_root_get(heap, name_of(4)));
}
END_TEST

START_TEST(roots_expire_on_time_after_their_table_or_the_broker_is_replaced)
{
    start_without_a_broker();
    set_spread_out_roots(0, ROOTS);
    require_eq(expire(), ROOTS);
    set_spread_out_roots(ROOTS, 4 * ROOTS);
    pass_hours(10);
    require_eq(expire(), 4 * ROOTS - 10);
    replace_the_broker();
    for (unsigned left = 4 * ROOTS - 10; left > 0; left -= 799) {
        pass_hours(799);
        require(pass_is_due());
        require_eq(expire(), left - 799);
    }
    require(collector.heap->header->roots.next_expiry == 0 && !collector.expiries.cells);
}
END_TEST

START_TEST(owned_roots_are_not_read_until_their_owner_leaves)
{
    start_without_a_broker();
    shm_ref ref = require_ref(shm_alloc(heap, 8));
    for (unsigned i = 0; i < ROOTS; i++)
        require_ok(shm_root_set_owned(heap, name_of(i), ref, shm_handle_id(i < 10 ? owner : heap)));
    require_eq(expire(), ROOTS);
    pass_hours(1);
    require(pass_is_due());
    require_eq(expire(), ROOTS);
    require_eq(entries_read, 0);
    require_ok(shm_detach(owner));
    require(pass_is_due());
    require_eq(expire(), ROOTS - 10);
    require_eq(entries_read, 10);
}
END_TEST

static void require_held_up(void)
{
    require_error(shm_new(heap, 40 * MIB, 0), 0, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_HELD_UP);
}

START_TEST(a_heap_is_not_full_while_a_pass_has_yet_to_remove_an_expired_root)
{
    start_without_a_broker();
    shm_ref ref = require_ref(shm_new(heap, 40 * MIB, 0));
    require_ok(shm_root_set_expiring(heap, "large", ref, HOUR_MS / 2));
    require_ok(shm_release(heap, ref));
    collect();
    require_eq(collector.heap->header->gc.dropped, DROPS_NONE);
    pass_hours(1);
    before_reading = require_held_up;
    expire();
    require_eq(entries_read, 1);
    before_reading = NULL;
    collect();
    require_ref(shm_new(heap, 40 * MIB, 0));
}
END_TEST

int main(void)
{
    return RUN_TESTS("chores", a_full_channel_costs_one_look_however_many_finalizers_there_are,
                     waiting_finalizers_outlast_cycles_and_brokers,
                     closing_a_full_channel_ends_the_wait_for_it,
                     a_cycle_walks_the_finalizers_three_times_even_to_follow_a_chain_of_them,
                     a_pass_reads_only_the_roots_that_are_due_or_have_changed,
                     roots_expire_on_time_after_their_table_or_the_broker_is_replaced,
                     owned_roots_are_not_read_until_their_owner_leaves,
                     a_heap_is_not_full_while_a_pass_has_yet_to_remove_an_expired_root);
}

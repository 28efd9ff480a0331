/* Finalizers: an unreachable object is sent on a channel, once, instead of being freed. */
#include "tests/support/objects.h"

/* Makes an object that only its finalizer will bring back. */
static shm_ref doomed(shm_heap *heap, shm_ref chan, size_t size, uint64_t tag)
{
    shm_ref ref = stamped_new(heap, size, tag);
    require_ok(shm_set_finalizer(heap, ref, chan));
    require_ok(shm_release(heap, ref));
    return ref;
}

START_TEST(an_object_is_delivered_once_and_only_when_unreachable)
{
    static const size_t sizes[] = {4, 100, MIB};
    shm_heap *heap = heap_start("64M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        shm_ref ref = stamped_new(heap, sizes[i], i);
        require_ok(shm_set_finalizer(heap, ref, chan));
        require_ok(shm_collect(heap));
        require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);

        require_ok(shm_release(heap, ref));
        require_ok(shm_collect(heap));
        require_eq(shm_chan_recv(heap, chan, PATIENCE_MS), ref);
        require_eq(live_after_collection(heap), 2);
        require(has_stamp(heap, ref, sizes[i], i));

        require_ok(shm_release(heap, ref));
        require_eq(live_after_collection(heap), 1);
        require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);
    }
    require_heap_sound();
}
END_TEST

START_TEST(what_a_finalized_object_refers_to_comes_back_with_it)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    shm_ref parent = require_ref(shm_new(heap, 16, 2));
    shm_ref child = stamped_new(heap, 100, 1);
    require_ok(shm_store(heap, parent, 0, child));
    require_ok(shm_store(heap, parent, 1, parent));
    require_ok(shm_set_finalizer(heap, parent, chan));
    require_ok(shm_release(heap, child));
    require_ok(shm_release(heap, parent));
    require_eq(live_after_collection(heap), 3);
    require_eq(shm_chan_recv(heap, chan, PATIENCE_MS), parent);
    require(is_live(heap, child) && has_stamp(heap, shm_load(heap, parent, 0), 100, 1));
}
END_TEST

START_TEST(a_full_channel_delays_finalizers_and_loses_none)
{
    enum { OBJECTS = 100 };
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 8));
    for (size_t i = 0; i < OBJECTS; i++)
        doomed(heap, chan, 64, 1);
    require_eq(live_after_collection(heap), OBJECTS + 1);
    size_t delivered = 0;
    for (size_t cycle = 0; cycle < OBJECTS && delivered < OBJECTS; cycle++) {
        for (shm_ref ref; (ref = shm_chan_recv(heap, chan, 0)); delivered++) {
            require(has_stamp(heap, ref, 64, 1));
            stamp(heap, ref, 64, 2);
            require_ok(shm_release(heap, ref));
        }
        require_ok(shm_collect(heap));
    }
    require_eq(delivered, OBJECTS);
    require_eq(live_after_collection(heap), 1);
}
END_TEST

START_TEST(a_sleeping_receiver_hears_of_a_dead_workers_object)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    pid_t worker;
    IN_CHILD (worker) {
        require_ok(shm_set_finalizer(heap, stamped_new(heap, 100, 1), chan));
    }
    require(has_stamp(heap, require_ref(shm_chan_recv(heap, chan, PATIENCE_MS)), 100, 1));
    child_join(worker);
}
END_TEST

START_TEST(a_finalizer_can_be_replaced_cancelled_and_set_again)
{
    shm_heap *heap = heap_start("16M");
    shm_ref first = require_ref(shm_chan_new(heap, 4));
    shm_ref second = require_ref(shm_chan_new(heap, 4));
    shm_ref ref = require_ref(shm_new(heap, 100, 0));
    for (int round = 0; round < 2; round++) {
        require_ok(shm_set_finalizer(heap, ref, first));
        require_ok(shm_set_finalizer(heap, ref, second));
        require_ok(shm_release(heap, ref));
        require_ok(shm_collect(heap));
        require_eq(shm_chan_recv(heap, second, PATIENCE_MS), ref);
    }
    require_ok(shm_set_finalizer(heap, ref, first));
    require_ok(shm_set_finalizer(heap, ref, 0));
    require_ok(shm_set_finalizer(heap, ref, 0));
    require_ok(shm_release(heap, ref));
    require_eq(live_after_collection(heap), 2);
    require_error(shm_chan_recv(heap, first, 0), 0, ETIMEDOUT);
}
END_TEST

START_TEST(closing_the_channel_cancels_its_finalizers)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    require_ok(shm_set_gc_percent(heap, -1));
    doomed(heap, chan, 100, 1);
    require_ok(shm_chan_close(heap, chan));
    require_eq(live_after_collection(heap), 1);
    require_error(shm_chan_recv(heap, chan, 0), 0, EPIPE);
}
END_TEST

START_TEST(a_finalizer_keeps_its_channel_alive_and_no_longer)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    shm_ref ref = require_ref(shm_new(heap, 100, 0));
    require_ok(shm_set_finalizer(heap, ref, chan));
    require_ok(shm_release(heap, chan));
    require_eq(live_after_collection(heap), 2);
    require_ok(shm_release(heap, ref));
    require_ok(shm_collect(heap));
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_cancelled_finalizer_does_not_keep_its_closed_channel_alive)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    shm_ref ref = require_ref(shm_new(heap, 100, 0));
    require_ok(shm_set_finalizer(heap, ref, chan));
    require_ok(shm_chan_close(heap, chan));
    require_ok(shm_release(heap, chan));
    require_eq(live_after_collection(heap), 1);
    require_heap_sound();
}
END_TEST

START_TEST(objects_waiting_for_a_full_channel_that_no_one_can_reach_are_freed)
{
    shm_heap *heap = heap_start("16M");
    pid_t worker;
    IN_CHILD (worker) {
        shm_ref chan = require_ref(shm_chan_new(heap, 1));
        for (size_t i = 0; i < 100; i++)
            doomed(heap, chan, 64, 1);
    }
    child_join(worker);
    WAIT_UNTIL(stats_of(heap).live_objects == 0);
    require_heap_empty(heap);
}
END_TEST

/* Each channel is full, and is reached only through an object that waits for the one before. */
START_TEST(a_channel_reached_only_through_a_waiting_object_loses_no_finalizer)
{
    enum { LINKS = 4 };
    shm_heap *heap = heap_start("16M");
    shm_ref filler = require_ref(shm_alloc(heap, 8));
    shm_ref chan = 0;
    for (int i = 0; i < LINKS; i++) {
        shm_ref carrier = require_ref(shm_new(heap, 8, 1));
        require_ok(shm_store(heap, carrier, 0, chan));
        require(!chan || shm_release(heap, chan) == 0);
        chan = require_ref(shm_chan_new(heap, 1));
        require_ok(shm_chan_send(heap, chan, filler, 0));
        require_ok(shm_set_finalizer(heap, carrier, chan));
        require_ok(shm_release(heap, carrier));
    }
    for (int cycle = 0; cycle < 3; cycle++)
        require_eq(live_after_collection(heap), 2 * LINKS + 1);
    for (int i = 0; i < LINKS; i++) {
        require_eq(shm_chan_recv(heap, chan, 0), filler);
        chan = shm_load(heap, require_ref(shm_chan_recv(heap, chan, PATIENCE_MS)), 0);
    }
    require_eq(chan, 0);
    require_heap_sound();
}
END_TEST

/* The unread message leads to an object whose finalizer names the message's own channel. */
START_TEST(an_unread_message_does_not_keep_its_own_channel_alive)
{
    shm_heap *heap = heap_start("16M");
    for (size_t links = 1; links <= 3; links++) {
        shm_ref chan = require_ref(shm_chan_new(heap, 8));
        shm_ref last = require_ref(shm_new(heap, 8, 1));
        require_ok(shm_set_finalizer(heap, last, chan));
        for (size_t i = 0; i < links; i++) {
            shm_ref message = require_ref(shm_new(heap, 8, 1));
            require_ok(shm_store(heap, message, 0, last));
            require_ok(shm_set_finalizer(heap, message, chan));
            require_ok(shm_release(heap, message));
        }
        require_eq(live_after_collection(heap), links + 2);
        require_ok(shm_release(heap, last));
        require_ok(shm_release(heap, chan));
        require_eq(live_after_collection(heap), 0);
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_tiny_objects_finalizer_does_not_wait_for_its_neighbours)
{
    enum { NEIGHBOURS = 4 };
    shm_heap *heap = heap_start("16M");
    shm_ref tiny[NEIGHBOURS];
    for (size_t i = 0; i < NEIGHBOURS; i++)
        tiny[i] = stamped_new(heap, 4, i);
    require_eq(tiny[NEIGHBOURS - 1], tiny[0] + 12);
    shm_ref chan = require_ref(shm_chan_new(heap, NEIGHBOURS));
    for (size_t i = 0; i < NEIGHBOURS; i++)
        require_ok(shm_set_finalizer(heap, tiny[i], chan));
    for (size_t i = 0; i < NEIGHBOURS; i++) {
        require_ok(shm_release(heap, tiny[i]));
        require_ok(shm_collect(heap));
        require_eq(shm_chan_recv(heap, chan, PATIENCE_MS), tiny[i]);
        require(has_stamp(heap, tiny[i], 4, i));
        require_ok(shm_release(heap, tiny[i]));
        require_ok(shm_collect(heap));
        require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);
    }
    require_eq(live_after_collection(heap), 1);
    require_heap_sound();
}
END_TEST

START_TEST(a_dead_tiny_object_beside_a_live_one_keeps_no_channel_alive)
{
    shm_heap *heap = heap_start("16M");
    shm_ref dead = require_ref(shm_new(heap, 8, 0));
    require_eq(shm_new(heap, 8, 0), dead + 8);
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    require_ok(shm_chan_send(heap, chan, dead + 8, 0));
    require_ok(shm_set_finalizer(heap, dead, chan));
    require_ok(shm_release(heap, chan));
    require_ok(shm_collect(heap));
    require(is_live(heap, chan));
    require_ok(shm_release(heap, dead));
    require_ok(shm_collect(heap));
    require(!is_live(heap, chan));
    require_heap_sound();
}
END_TEST

START_TEST(a_finalizer_needs_a_collected_object_and_a_channel)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    shm_ref ref = require_ref(shm_new(heap, 100, 0));
    require_error(shm_set_finalizer(heap, 0, chan), -1, EINVAL);
    require_error(shm_set_finalizer(heap, shm_alloc(heap, 100), chan), -1, EINVAL);
    require_error(shm_set_finalizer(heap, ref + 16, chan), -1, EINVAL);
    require_error(shm_set_finalizer(heap, ref, ref), -1, EINVAL);
}
END_TEST

int main(void)
{
    return RUN_TESTS("finalizers", an_object_is_delivered_once_and_only_when_unreachable,
                     what_a_finalized_object_refers_to_comes_back_with_it,
                     a_full_channel_delays_finalizers_and_loses_none,
                     a_sleeping_receiver_hears_of_a_dead_workers_object,
                     a_finalizer_can_be_replaced_cancelled_and_set_again,
                     closing_the_channel_cancels_its_finalizers,
                     a_finalizer_keeps_its_channel_alive_and_no_longer,
                     a_cancelled_finalizer_does_not_keep_its_closed_channel_alive,
                     objects_waiting_for_a_full_channel_that_no_one_can_reach_are_freed,
                     a_channel_reached_only_through_a_waiting_object_loses_no_finalizer,
                     an_unread_message_does_not_keep_its_own_channel_alive,
                     a_tiny_objects_finalizer_does_not_wait_for_its_neighbours,
                     a_dead_tiny_object_beside_a_live_one_keeps_no_channel_alive,
                     a_finalizer_needs_a_collected_object_and_a_channel);
}

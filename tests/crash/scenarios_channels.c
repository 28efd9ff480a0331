/* Kills in the calls on channels and finalizers. No message is doubled, torn, reordered or lost,
 * except the one that the victim was sending or had taken. */
#include "heap/base/layout.h"
#include "tests/crash/inline_broker.h"
#include "tests/crash/scenario.h"

#include <pthread.h>

enum { CAPACITY = 3 };

static void make_a_channel(void)
{
    shm_ref chan = world.ledger->chan = require_ref(shm_chan_new(world.heap, CAPACITY));
    require_ok(shm_root_set(world.heap, "channel", chan));
    require_ok(shm_release(world.heap, chan));
}

/* A collected message that only the channel keeps alive. It holds its number. */
static void send_number(uint64_t number)
{
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 0));
    *(uint64_t *)shm_ptr(world.heap, ref) = number;
    require_ok(shm_chan_send(world.heap, world.ledger->chan, ref, 0));
    require_ok(shm_release(world.heap, ref));
}

/* The next message's number, or 0 if there is none. */
static uint64_t receive_number(int timeout)
{
    shm_ref ref = shm_chan_recv(world.heap, world.ledger->chan, timeout);
    if (!ref) {
        require(errno == ETIMEDOUT || errno == EPIPE);
        return 0;
    }
    require_eq(shm_lifetime_of(world.heap, ref), SHM_LIFETIME_COLLECTED);
    uint64_t number = *(uint64_t *)shm_ptr(world.heap, ref);
    require_ok(shm_release(world.heap, ref));
    return number;
}

/* The numbers that are left, as the digits of one. */
static uint64_t drain(void)
{
    const uint64_t decimal = 10;
    uint64_t digits = 0;
    for (uint64_t number; (number = receive_number(0));)
        digits = digits * decimal + number;
    return digits;
}

/* The channel holds `before` or `after`, and then works for a whole lap. */
static void require_messages(uint64_t before, uint64_t after)
{
    uint64_t digits = drain();
    require_msg(digits == after || (digits == before && !world.ledger->returned),
                "the channel held messages %llu", (unsigned long long)digits);
    for (uint64_t number = 1; number <= CAPACITY; number++)
        send_number(number);
    require_eq(drain(), 123);
}

static void send_one(void)
{
    make_a_channel();
    send_number(1);
}

static void send_one_and_mark(void)
{
    send_one();
    start_marking();
}

static void send_two(void)
{
    warm_up();
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 0));
    *(uint64_t *)shm_ptr(world.heap, ref) = 2;
    TRACE(shm_chan_send(world.heap, world.ledger->chan, ref, 0));
}

static void send_three(void)
{
    send_number(3);
}

static void require_two_whole_or_absent(void)
{
    require_messages(13, 123);
}

static void receive(void)
{
    warm_up();
    TRACE_MAKING(shm_chan_recv(world.heap, world.ledger->chan, 0));
}

static void require_one_whole_or_taken(void)
{
    require_messages(13, 3);
}

static void put_two_back(void)
{
    warm_up();
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 0));
    *(uint64_t *)shm_ptr(world.heap, ref) = 2;
    TRACE(require_ok(shm_chan_put_back(world.heap, world.ledger->chan, ref)));
}

static void require_two_first_or_absent(void)
{
    require_messages(13, 213);
}

static bool has_raced;
static uint64_t raced; /* what the survivor received while the victim was stopped, as digits */

/* Leaves the victim's position a whole lap behind. */
static void race_round_the_channel(void)
{
    has_raced = true;
    raced = drain();
    for (uint64_t number = 3; number < 3 + CAPACITY; number++) {
        send_number(number);
        require_eq(drain(), number);
    }
}

static void require_two_came_once(void)
{
    if (has_raced)
        require_messages(0, raced == 12 ? 0 : 2);
}

static void receive_one_if_it_is_left(void)
{
    warm_up();
    TRACE(world.ledger->made = shm_chan_recv(world.heap, world.ledger->chan, 0));
}

static void require_one_came_once(void)
{
    if (has_raced)
        require_eq(raced + (world.ledger->made != 0), 1);
}

static pthread_t sleeper;

static void *receive_until_three(void *unused)
{
    uint64_t number = receive_number(-1);
    require(number == 2 ? receive_number(-1) == 3 : number == 3 && !world.ledger->returned);
    return unused;
}

static void put_a_receiver_to_sleep(void)
{
    make_a_channel();
    const struct channel *channel = shm_ptr(world.heap, world.ledger->chan);
    require_ok(pthread_create(&sleeper, NULL, receive_until_three, NULL));
    while (!channel->receivers)
        sched_yield();
}

static void wake_the_receiver(void)
{
    send_three();
    require_ok(pthread_join(sleeper, NULL));
}

static void close_the_channel(void)
{
    warm_up();
    TRACE(shm_chan_close(world.heap, world.ledger->chan));
}

static void require_closed_with_one(void)
{
    if (!world.ledger->returned)
        require_ok(shm_chan_close(world.heap, world.ledger->chan));
    require_eq(drain(), 1);
    require_error(shm_chan_recv(world.heap, world.ledger->chan, -1), 0, EPIPE);
}

static void new_channel(void)
{
    warm_up();
    TRACE_MAKING(shm_chan_new(world.heap, CAPACITY));
}

/* ---- Finalizers ---- */

static shm_ref new_one(void)
{
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 0));
    *(uint64_t *)shm_ptr(world.heap, ref) = 1;
    return ref;
}

static void set_a_finalizer(void)
{
    warm_up();
    shm_ref ref = new_one();
    TRACE(shm_set_finalizer(world.heap, ref, world.ledger->chan));
}

static void require_finalized_if_set(void)
{
    require_messages(0, 1);
}

static void cancel_a_finalizer(void)
{
    warm_up();
    shm_ref ref = new_one();
    require_ok(shm_set_finalizer(world.heap, ref, world.ledger->chan));
    TRACE(shm_set_finalizer(world.heap, ref, 0));
}

static void require_finalized_unless_gone(void)
{
    require_messages(1, 0);
}

static void drop_an_object_with_a_finalizer(void)
{
    make_a_channel();
    shm_ref ref = new_one();
    require_ok(shm_set_finalizer(world.heap, ref, world.ledger->chan));
    require_ok(shm_release(world.heap, ref));
}

static void deliver_a_finalizer(void)
{
    drop_an_object_with_a_finalizer();
    inline_broker_begin(&world.view);
    inline_broker_collect_until(STAGE_IDLE);
}

static void find_and_deliver_finalizers(void)
{
    inline_broker_begin(&world.view);
    inline_broker_collect_until(STAGE_FIND_FINALIZERS);
    TRACE(inline_broker_collect_until(STAGE_IDLE));
}

static void receive_what_has_come(void)
{
    raced = drain();
}

static void require_finalized_once(void)
{
    require_le(raced, 1);
    require_messages(!raced, !raced);
}

const struct scenario channel_scenarios[] = {
    {"broker: find and deliver finalizers", find_and_deliver_finalizers,
     drop_an_object_with_a_finalizer, .race = receive_what_has_come,
     .conclude = require_finalized_once},
    {"make a channel", .victim = new_channel},
    {"send, while marking", send_two, send_one_and_mark, send_three,
     .conclude = require_two_whole_or_absent},
    {"send to a sleeper", send_two, put_a_receiver_to_sleep, .on_death = wake_the_receiver},
    {"receive, while marking", receive, send_one_and_mark, send_three,
     .conclude = require_one_whole_or_taken},
    {"put a message back, while marking", put_two_back, send_one_and_mark, send_three,
     .conclude = require_two_first_or_absent},
    {"send, and be lapped", send_two, send_one, .race = race_round_the_channel,
     .conclude = require_two_came_once},
    {"receive, and be lapped", receive_one_if_it_is_left, send_one, .race = race_round_the_channel,
     .conclude = require_one_came_once},
    {"close a channel", close_the_channel, send_one_and_mark, .conclude = require_closed_with_one},
    {"set a finalizer", set_a_finalizer, make_a_channel, .conclude = require_finalized_if_set},
    {"cancel a finalizer", cancel_a_finalizer, make_a_channel,
     .conclude = require_finalized_unless_gone},
    {"receive a finalizer", receive, deliver_a_finalizer,
     .conclude = require_finalized_unless_gone},
    {0},
};

/* Channels: bounded many-to-many queues of references. */
#include "heap/channel/channel.h"
#include "tests/support/objects.h"

#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>

static shm_ref numbered(shm_heap *heap, uint64_t number)
{
    shm_ref ref = require_ref(shm_new(heap, 16, 0));
    *words_of(heap, ref) = number;
    return ref;
}

static void send_number(shm_heap *heap, shm_ref chan, uint64_t number)
{
    shm_ref ref = numbered(heap, number);
    require_ok(shm_chan_send(heap, chan, ref, -1));
    require_ok(shm_release(heap, ref));
}

static uint64_t take_number(shm_heap *heap, shm_ref received)
{
    uint64_t number = *words_of(heap, require_ref(received));
    require_ok(shm_release(heap, received));
    return number;
}

START_TEST(a_channel_holds_exactly_its_capacity_in_order)
{
    static const size_t capacities[] = {1, 2, 3, 7, 64, 1000, 10000};
    shm_heap *heap = heap_start("64M");
    for (size_t i = 0; i < COUNT_OF(capacities); i++) {
        shm_ref chan = require_ref(shm_chan_new(heap, capacities[i]));
        require_eq(shm_lifetime_of(heap, chan), SHM_LIFETIME_CHANNEL);
        uint64_t sent = 0;
        uint64_t received = 0;
        for (int lap = 0; lap < 5; lap++) {
            while (sent - received < capacities[i])
                send_number(heap, chan, sent++);
            require_error(shm_chan_send(heap, chan, chan, 0), -1, ETIMEDOUT);
            require_eq(live_after_collection(heap), capacities[i] + 1);
            while (sent - received > capacities[i] / 3)
                require_eq(take_number(heap, shm_chan_recv(heap, chan, 0)), received++);
        }
        require_ok(shm_release(heap, chan));
    }
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}
END_TEST

START_TEST(the_sender_keeps_its_hold_and_the_receiver_gets_one)
{
    shm_heap *sender = heap_start("16M");
    shm_heap *receiver = heap_attach(NULL, 0);
    shm_ref chan = require_ref(shm_chan_new(sender, 4));
    shm_ref ref = numbered(sender, 1);
    require_ok(shm_chan_send(sender, chan, ref, 0));
    require_eq(shm_chan_recv(receiver, chan, 0), ref);
    require_ok(shm_release(sender, ref));
    require_eq(live_after_collection(sender), 2);
    require_ok(shm_release(receiver, ref));
    require_error(shm_release(receiver, ref), -1, EINVAL);
    require_eq(live_after_collection(sender), 1);
}
END_TEST

START_TEST(manual_and_region_objects_pass_through_unheld)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    shm_ref refs[] = {require_ref(shm_alloc(heap, 100)),
                      require_ref(shm_region_alloc(shm_region_new(heap), 100))};
    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        require_ok(shm_chan_send(heap, chan, refs[i], 0));
        require_ok(shm_collect(heap));
        require_eq(shm_chan_recv(heap, chan, 0), refs[i]);
        require_error(shm_release(heap, refs[i]), -1, EINVAL);
    }
    require_ok(shm_free(heap, refs[0]));
}
END_TEST

START_TEST(a_message_outlives_its_sender)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    pid_t sender;
    IN_CHILD (sender) {
        require_ok(shm_chan_send(heap, chan, numbered(heap, 42), 0));
        numbered(heap, 43);
    }
    child_join(sender);
    require_eq(live_after_collection(heap), 2);
    require_eq(take_number(heap, shm_chan_recv(heap, chan, 0)), 42);
}
END_TEST

START_TEST(both_sides_wait_for_their_whole_timeout)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    int64_t started = now_ms();
    require_error(shm_chan_recv(heap, chan, 30), 0, ETIMEDOUT);
    require_le(30, now_ms() - started);
    send_number(heap, chan, 1);
    started = now_ms();
    require_error(shm_chan_send(heap, chan, chan, 30), -1, ETIMEDOUT);
    require_le(30, now_ms() - started);
    require_eq(take_number(heap, shm_chan_recv(heap, chan, 0)), 1);
    require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);
}
END_TEST

START_TEST(a_closed_channel_is_drained_and_then_gives_epipe)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    send_number(heap, chan, 1);
    send_number(heap, chan, 2);
    require_ok(shm_chan_close(heap, chan));
    require_ok(shm_chan_close(heap, chan));
    require_error(shm_chan_send(heap, chan, chan, -1), -1, EPIPE);
    require_eq(live_after_collection(heap), 3);
    require_eq(take_number(heap, shm_chan_recv(heap, chan, -1)), 1);
    require_eq(take_number(heap, shm_chan_recv(heap, chan, -1)), 2);
    require_error(shm_chan_recv(heap, chan, -1), 0, EPIPE);
    require_error(shm_chan_recv(heap, chan, 0), 0, EPIPE);
}
END_TEST

START_TEST(sleepers_do_not_hold_up_collection_and_close_wakes_them_all)
{
    shm_heap *heap = heap_start("16M");
    shm_ref empty = require_ref(shm_chan_new(heap, 1));
    shm_ref full = require_ref(shm_chan_new(heap, 1));
    send_number(heap, full, 1);
    pid_t sleepers[6];
    for (size_t i = 0; i < COUNT_OF(sleepers); i++) {
        IN_CHILD (sleepers[i]) {
            if (i % 2)
                require_error(shm_chan_recv(heap, empty, -1), 0, EPIPE);
            else
                require_error(shm_chan_send(heap, full, full, -1), -1, EPIPE);
        }
        wait_until_asleep(sleepers[i]);
    }
    require_ok(shm_collect(heap));
    require_ok(shm_chan_close(heap, empty));
    require_ok(shm_chan_close(heap, full));
    for (size_t i = 0; i < COUNT_OF(sleepers); i++)
        child_join(sleepers[i]);
}
END_TEST

START_TEST(a_killed_or_stopped_sleeper_does_not_swallow_the_wake)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    pid_t sleepers[3];
    for (size_t i = 0; i < COUNT_OF(sleepers); i++) {
        IN_CHILD (sleepers[i]) {
            require_eq(take_number(heap, shm_chan_recv(heap, chan, -1)), 7);
        }
        wait_until_asleep(sleepers[i]);
    }
    child_kill(sleepers[0]);
    child_stop(sleepers[1]);
    send_number(heap, chan, 7);
    child_join(sleepers[2]);
}
END_TEST

enum { SENDERS = 3, RECEIVERS = 3, MESSAGES_EACH = 10000 };

static void receive_until_closed(shm_heap *heap, shm_ref chan, atomic_bool *seen)
{
    uint64_t next_from[SENDERS] = {0};
    for (shm_ref ref; (ref = shm_chan_recv(heap, chan, -1));) {
        uint64_t number = take_number(heap, ref);
        require(number < SENDERS * MESSAGES_EACH);
        require_le(next_from[number / MESSAGES_EACH], number);
        next_from[number / MESSAGES_EACH] = number + 1;
        require(!atomic_exchange(&seen[number], true));
    }
    require_eq(errno, EPIPE);
}

static void require_many_to_many(size_t capacity)
{
    shm_heap *heap = heap_start("64M");
    shm_ref chan = require_ref(shm_chan_new(heap, capacity));
    atomic_bool *seen = shared_memory(SENDERS * MESSAGES_EACH * sizeof *seen);
    pid_t children[SENDERS + RECEIVERS];
    for (size_t i = 0; i < COUNT_OF(children); i++) {
        IN_CHILD (children[i]) {
            for (size_t sent = 0; i < SENDERS && sent < MESSAGES_EACH; sent++)
                send_number(heap, chan, i * MESSAGES_EACH + sent);
            if (i >= SENDERS)
                receive_until_closed(heap, chan, seen);
        }
    }
    for (size_t i = 0; i < COUNT_OF(children); i++) {
        while (process_runs(children[i]))
            require_ok(shm_collect(heap));
        child_join(children[i]);
        if (i == SENDERS - 1)
            require_ok(shm_chan_close(heap, chan));
    }
    for (size_t i = 0; i < SENDERS * MESSAGES_EACH; i++)
        require(seen[i]);
    require_eq(live_after_collection(heap), 1);
    require_heap_sound();
}

START_TEST(many_to_many_through_one_slot_delivers_each_message_once_in_order)
{
    require_many_to_many(1);
}
END_TEST

START_TEST(many_to_many_through_a_wide_channel_delivers_each_message_once_in_order)
{
    require_many_to_many(100);
}
END_TEST

START_TEST(messages_can_be_received_in_a_full_heap)
{
    enum { MESSAGES = 20000 };
    shm_heap *sender = heap_start("8M");
    shm_heap *receiver = heap_attach(NULL, 0);
    shm_ref chan = require_ref(shm_chan_new(sender, MESSAGES));
    for (size_t i = 0; i < MESSAGES; i++)
        send_number(sender, chan, i);
    fill_to_the_limit(sender);
    for (size_t i = 0; i < MESSAGES; i++)
        require_eq(*words_of(receiver, require_ref(shm_chan_recv(receiver, chan, 0))), i);
}
END_TEST

START_TEST(channel_calls_refuse_what_is_not_a_channel_or_not_an_object)
{
    shm_heap *heap = heap_start("16M");
    require_error(shm_chan_new(heap, 0), 0, EINVAL);
    require_error(shm_chan_new(heap, SHM_CHAN_MAX_CAPACITY + 1), 0, EINVAL);
    require_error(shm_chan_new(heap, SHM_CHAN_MAX_CAPACITY), 0, ENOMEM);

    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    size_t size = shm_usable_size(heap, chan);
    shm_ref copies[] = {require_ref(shm_alloc(heap, size)), require_ref(shm_new(heap, size, 0))};
    for (size_t i = 0; i < COUNT_OF(copies); i++)
        memcpy(shm_ptr(heap, copies[i]), shm_ptr(heap, chan), size);
    shm_ref others[] = {0,         chan + 8,  UINT64_MAX,
                        copies[0], copies[1], require_ref(shm_new(heap, 256, 32))};
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        require_error(shm_chan_send(heap, others[i], chan, 0), -1, EINVAL);
        require_error(shm_chan_recv(heap, others[i], 0), 0, EINVAL);
        require_error(shm_chan_close(heap, others[i]), -1, EINVAL);
        if (!is_live(heap, others[i]))
            require_error(shm_chan_send(heap, chan, others[i], 0), -1, EINVAL);
    }
    require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);
    require_heap_sound();
}
END_TEST

START_TEST(a_message_that_is_put_back_comes_first_from_a_full_and_closed_channel)
{
    enum { MOST_PUT_BACK = 7 };
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    send_number(heap, chan, MOST_PUT_BACK);
    require_ok(shm_chan_close(heap, chan));
    require_error(shm_chan_put_back(heap, chan, chan + 8), -1, EINVAL);
    for (uint64_t i = 0; i < MOST_PUT_BACK; i++) {
        shm_ref ref = numbered(heap, i);
        require_ok(shm_chan_put_back(heap, chan, ref));
        require_ok(shm_release(heap, ref));
    }
    require_error(shm_chan_put_back(heap, chan, chan), -1, EAGAIN);
    require_eq(live_after_collection(heap), MOST_PUT_BACK + 2);
    require_heap_sound();
    for (uint64_t i = 0; i <= MOST_PUT_BACK; i++) {
        require_eq(shm_chan_length(heap, chan), MOST_PUT_BACK + 1 - i);
        require_eq(take_number(heap, shm_chan_recv(heap, chan, 0)), i);
    }
    require_error(shm_chan_recv(heap, chan, 0), 0, EPIPE);
    require_eq(shm_chan_length(heap, chan), 0);
    require_eq(live_after_collection(heap), 1);
}
END_TEST

START_TEST(waiting_for_a_message_or_for_room_takes_nothing)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    require_error(shm_chan_wait(heap, chan, SHM_CHAN_MESSAGE, 1), -1, ETIMEDOUT);
    require_error(shm_chan_wait(heap, chan, (enum shm_chan_event)2, 0), -1, EINVAL);
    require_ok(shm_chan_wait(heap, chan, SHM_CHAN_ROOM, 0));
    pid_t child;
    IN_CHILD (child) {
        require_ok(shm_chan_wait(heap, chan, SHM_CHAN_MESSAGE, -1));
    }
    wait_until_asleep(child);
    send_number(heap, chan, 1);
    child_join(child);
    require_eq(shm_chan_length(heap, chan), 1);
    require_error(shm_chan_wait(heap, chan, SHM_CHAN_ROOM, 0), -1, ETIMEDOUT);

    require_ok(shm_chan_put_back(heap, chan, require_ref(shm_chan_recv(heap, chan, 0))));
    require_ok(shm_chan_wait(heap, chan, SHM_CHAN_MESSAGE, 0));
}
END_TEST

START_TEST(a_wait_ends_when_its_channel_has_been_freed)
{
    shm_heap *heap = heap_start("16M");
    shm_ref chan = require_ref(shm_chan_new(heap, 1));
    pid_t child;
    IN_CHILD (child) {
        require_ok(shm_release(heap, chan));
        require_error(shm_chan_wait(heap, chan, SHM_CHAN_MESSAGE, PATIENCE_MS), -1, EINVAL);
    }
    wait_until_asleep(child);
    require_ok(shm_release(heap, chan));
    WAIT_UNTIL(live_after_collection(heap) == 0);
    child_join(child);
}
END_TEST

static void stop_and_unprotect(int signal, siginfo_t *fault, void *context)
{
    (void)signal, (void)context;
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    (void)raise(SIGSTOP);
    mprotect((char *)fault->si_addr - (uintptr_t)fault->si_addr % page, page,
             PROT_READ | PROT_WRITE);
}

/* The receiver stops as it reads the head's cell. */
START_TEST(a_message_that_is_put_back_before_the_close_reaches_a_slow_receiver)
{
    shm_heap *heap = heap_start("16M");
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    size_t passed = page / sizeof(uint64_t);
    shm_ref chan = require_ref(shm_chan_new(heap, 8 * passed));
    shm_ref ref = numbered(heap, 1);
    for (size_t i = 0; i < passed; i++) {
        require_ok(shm_chan_send(heap, chan, ref, 0));
        require_eq(shm_chan_recv(heap, chan, 0), ref);
    }
    pid_t child;
    IN_CHILD (child) {
        char *cell = (char *)&((struct channel *)shm_ptr(heap, chan))->cells[passed];
        struct sigaction action = {.sa_sigaction = stop_and_unprotect, .sa_flags = SA_SIGINFO};
        require_ok(sigaction(SIGSEGV, &action, NULL));
        require_ok(mprotect(cell - (uintptr_t)cell % page, page, PROT_NONE));
        require_eq(shm_chan_recv(heap, chan, 0), ref);
    }
    wait_until_stopped(child);
    require_ok(shm_chan_put_back(heap, chan, ref));
    require_ok(shm_chan_close(heap, chan));
    require_ok(kill(child, SIGCONT));
    child_join(child);
}
END_TEST

int main(void)
{
    return RUN_TESTS("channels", a_channel_holds_exactly_its_capacity_in_order,
                     the_sender_keeps_its_hold_and_the_receiver_gets_one,
                     manual_and_region_objects_pass_through_unheld, a_message_outlives_its_sender,
                     both_sides_wait_for_their_whole_timeout,
                     a_closed_channel_is_drained_and_then_gives_epipe,
                     sleepers_do_not_hold_up_collection_and_close_wakes_them_all,
                     a_killed_or_stopped_sleeper_does_not_swallow_the_wake,
                     many_to_many_through_one_slot_delivers_each_message_once_in_order,
                     many_to_many_through_a_wide_channel_delivers_each_message_once_in_order,
                     messages_can_be_received_in_a_full_heap,
                     a_message_that_is_put_back_comes_first_from_a_full_and_closed_channel,
                     waiting_for_a_message_or_for_room_takes_nothing,
                     a_wait_ends_when_its_channel_has_been_freed,
                     a_message_that_is_put_back_before_the_close_reaches_a_slow_receiver,
                     channel_calls_refuse_what_is_not_a_channel_or_not_an_object);
}

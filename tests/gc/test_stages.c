/* A client acts between any two stages of a cycle. The broker is gone, and the test takes the
 * collector's steps itself, so that each of those moments is sure to be tried. */
#include "broker/gc/collector.h"
#include "client/handle/quick_holds.h"
#include "heap/base/gc.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"

#include <signal.h>

static shm_heap *heap;
static shm_heap *others[STAGE_SWEEP + 1]; /* attached while there is still a broker */
static struct collector collector;

static void start_without_a_broker(void)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    heap = heap_attach(NULL, 0);
    for (enum collector_stage stage = STAGE_BEGIN; stage <= STAGE_SWEEP; stage++)
        others[stage] = heap_attach(NULL, 0);
    shmd_kill(keeper);
    collector_init(&collector, (struct heap *)heap);
}

/* It ends early if a section holds the collector up. */
static void run_until(enum collector_stage stage)
{
    while (collector.stage != stage && collector_step(&collector) == STEP_WORKED) {
    }
}

static void begin_and_run_until(enum collector_stage stage)
{
    collector_start(&collector);
    run_until(stage);
}

/* As the pacer would, with no request. */
static void collect_while_there_are_drops(void)
{
    run_until(STAGE_IDLE);
    for (int cycle = 0; atomic_load(&collector.heap->header->gc.dropped); cycle++) {
        require_le(cycle, 4);
        begin_and_run_until(STAGE_IDLE);
    }
}

static shm_ref new_parent(shm_heap *holder, size_t child_size)
{
    shm_ref parent = require_ref(shm_new(holder, 8, 1));
    shm_ref child = stamped_new(holder, child_size, 1);
    require_ok(shm_store(holder, parent, 0, child));
    require_ok(shm_release(holder, child));
    return parent;
}

static void require_borrowed_until_the_section_ends(shm_ref borrowed)
{
    run_until(STAGE_IDLE);
    begin_and_run_until(STAGE_IDLE);
    require_eq(collector.stage, STAGE_AWAIT_SECTIONS);
    require(is_live(heap, borrowed) && has_stamp(heap, borrowed, 100, 1));
    require_ok(shm_leave(heap));
    collect_while_there_are_drops();
    require(!is_live(heap, borrowed));
}

START_TEST(a_borrowed_object_outlives_the_detach_of_its_parents_holder)
{
    start_without_a_broker();
    for (enum collector_stage stage = STAGE_BEGIN; stage <= STAGE_SWEEP; stage++) {
        shm_ref parent = new_parent(others[stage], 100);
        begin_and_run_until(stage);
        require_ok(shm_enter(heap));
        shm_ref borrowed = require_ref(shm_load(heap, parent, 0));
        require_ok(shm_detach(others[stage]));
        require_borrowed_until_the_section_ends(borrowed);
    }
}
END_TEST

START_TEST(a_borrowed_object_outlives_the_death_of_its_parents_holder)
{
    start_without_a_broker();
    struct pipe_box made = mailbox_new();
    for (enum collector_stage stage = STAGE_BEGIN; stage <= STAGE_SWEEP; stage++) {
        pid_t holder;
        IN_CHILD (holder) {
            mailbox_send(made, new_parent(heap, 100));
            sleep_until_killed();
        }
        shm_ref parent = mailbox_receive(made);
        begin_and_run_until(stage);
        require_ok(shm_enter(heap));
        shm_ref borrowed = require_ref(shm_load(heap, parent, 0));
        child_kill(holder);
        require_borrowed_until_the_section_ends(borrowed);
    }
}
END_TEST

START_TEST(garbage_that_outlives_a_cycle_asks_for_another)
{
    start_without_a_broker();
    for (enum collector_stage stage = STAGE_BEGIN; stage <= STAGE_SWEEP; stage++) {
        begin_and_run_until(stage);
        shm_ref born_black = require_ref(shm_new(heap, 100, 0));
        require_ok(shm_release(heap, born_black));
        collect_while_there_are_drops();
        require(!is_live(heap, born_black));
    }
}
END_TEST

/* The object leaves a parent that may not have been scanned, for a hold that may have been passed.
 * Its neighbour keeps their block black all the while. */
START_TEST(a_tiny_object_that_moves_during_a_cycle_is_not_finalized)
{
    start_without_a_broker();
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    for (enum collector_stage stage = STAGE_BEGIN; stage <= STAGE_SWEEP; stage++) {
        shm_ref parent = new_parent(heap, 8);
        shm_ref tiny = shm_load(heap, parent, 0);
        require_eq(shm_new(heap, 8, 0), tiny + 8);
        require_ok(shm_set_finalizer(heap, tiny, chan));
        begin_and_run_until(stage);
        bool hides_its_finalizer = stage % 2;
        require(!hides_its_finalizer || shm_set_finalizer(heap, tiny, 0) == 0);
        require_ok(shm_hold(heap, tiny));
        require_ok(shm_store(heap, parent, 0, 0));
        require(!hides_its_finalizer || shm_set_finalizer(heap, tiny, chan) == 0);
        collect_while_there_are_drops();
        require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);

        require_ok(shm_release(heap, tiny));
        collect_while_there_are_drops();
        require_eq(shm_chan_recv(heap, chan, 0), tiny);
    }
}
END_TEST

START_TEST(a_successor_finalizes_the_dead_tiny_object_and_not_its_neighbour)
{
    start_without_a_broker();
    shm_ref chan = require_ref(shm_chan_new(heap, 4));
    for (enum collector_stage stage = STAGE_BEGIN; stage <= STAGE_SWEEP; stage++) {
        shm_ref dead = require_ref(shm_new(heap, 8, 0));
        require_eq(shm_new(heap, 8, 0), dead + 8);
        require_ok(shm_set_finalizer(heap, dead, chan));
        require_ok(shm_set_finalizer(heap, dead + 8, chan));
        require_ok(shm_release(heap, dead));
        begin_and_run_until(stage);
        collector_destroy(&collector);
        collector_init(&collector, (struct heap *)heap);
        collect_while_there_are_drops();
        require_eq(shm_chan_recv(heap, chan, 0), dead);
        require_error(shm_chan_recv(heap, chan, 0), 0, ETIMEDOUT);
    }
}
END_TEST

/* Forks with no handlers. Once continued, the child must take its holds, or fail with `error`. */
static pid_t fork_raw_and_stop(int error)
{
    pid_t child = fork_raw();
    if (child == 0) {
        (void)raise(SIGSTOP);
        require_eq(shm_flush(heap) == 0 ? 0 : errno, error);
        _exit(0);
    }
    wait_until_stopped(child);
    return child;
}

static void continue_and_join(pid_t child)
{
    require_ok(kill(child, SIGCONT));
    child_join(child);
}

/* A hold that is released before the cycle has read it does not keep its object for that cycle. */
START_TEST(a_raw_child_is_not_fooled_by_an_object_that_is_replaced_within_one_cycle)
{
    enum { LARGE = 64 * KIB };
    start_without_a_broker();
    shm_ref ref = stamped_new(heap, LARGE, 1);
    begin_and_run_until(STAGE_ROOTS);
    require_ok(shm_release(heap, require_ref(shm_new(heap, 100, 0))));
    pid_t child = fork_raw_and_stop(ESTALE);
    require_ok(shm_release(heap, ref));
    run_until(STAGE_IDLE);
    require(!is_live(heap, ref));
    while (stamped_new(heap, LARGE, 2) != ref) {
    }
    continue_and_join(child);
}
END_TEST

START_TEST(a_raw_child_takes_holds_that_date_from_any_stage)
{
    start_without_a_broker();
    for (int i = 0; i < HOLDS_BEFORE_QUICK; i++)
        require_ok(shm_release(heap, require_ref(shm_new(heap, 100, 0))));
    for (enum collector_stage stage = STAGE_BEGIN; stage <= STAGE_SWEEP; stage++) {
        begin_and_run_until(stage);
        /* One hold is quick, and the other is in the table. */
        require_ok(shm_hold(heap, require_ref(shm_new(heap, 100, 0))));
        pid_t during = fork_raw_and_stop(0);
        run_until(STAGE_IDLE);
        require_ref(shm_new(heap, 100, 0));
        pid_t after = fork_raw_and_stop(0);
        begin_and_run_until(STAGE_IDLE);
        continue_and_join(during);
        continue_and_join(after);
    }
}
END_TEST

START_TEST(a_raw_child_needs_no_proof_if_its_parents_last_hold_came_after_the_last_cycle)
{
    start_without_a_broker();
    begin_and_run_until(STAGE_MARK);
    for (int i = 0; i < HOLDS_BEFORE_QUICK; i++)
        require_ok(shm_release(heap, require_ref(shm_new(heap, 100, 0))));
    run_until(STAGE_IDLE);
    shm_ref ref = require_ref(shm_new(heap, 100, 0));
    pid_t child = fork_raw_and_stop(0);
    require_ok(shm_release(heap, ref));
    continue_and_join(child);
}
END_TEST

int main(void)
{
    return RUN_TESTS("stages", a_borrowed_object_outlives_the_detach_of_its_parents_holder,
                     a_borrowed_object_outlives_the_death_of_its_parents_holder,
                     garbage_that_outlives_a_cycle_asks_for_another,
                     a_tiny_object_that_moves_during_a_cycle_is_not_finalized,
                     a_successor_finalizes_the_dead_tiny_object_and_not_its_neighbour,
                     a_raw_child_is_not_fooled_by_an_object_that_is_replaced_within_one_cycle,
                     a_raw_child_takes_holds_that_date_from_any_stage,
                     a_raw_child_needs_no_proof_if_its_parents_last_hold_came_after_the_last_cycle);
}

/* Condition variables. */
#include "heap/mutex/mutex_layout.h"
#include "os/futex.h"
#include "tests/support/threads.h"
#include "tests/sync/box.h"

static shm_heap *heap;
static struct box *box;
static bool wakes_are_swallowed;

__typeof__(futex_wake_one) __real_futex_wake_one, __wrap_futex_wake_one;

/* To the others, a wake-up that goes to a waiter as it is killed is one that was never made. */
void __wrap_futex_wake_one(_Atomic uint32_t *word)
{
    if (!wakes_are_swallowed)
        __real_futex_wake_one(word);
}

static void begin(void)
{
    heap = heap_start("64M");
    box = box_new(heap);
}

static void wait_until_waiting(uint64_t earlier_waiters)
{
    WAIT_UNTIL(*(volatile uint64_t *)&box->before > earlier_waiters &&
               *(volatile uint64_t *)&box->mutex.opaque == 0);
}

/* Waits until the value is not 0. Returns the greatest result of its waits, or -1 if one failed. */
static int await_value(shm_cond *cond, int timeout)
{
    int results = 0;
    box_lock(heap, box);
    box->before++;
    while (box->value == 0)
        results |= shm_cond_wait(heap, cond, &box->mutex, timeout);
    box_unlock(heap, box);
    return results;
}

/* Starts a child that exits with the result of await_value, and returns once it does wait. */
static pid_t start_waiter_on(shm_cond *cond, int timeout)
{
    uint64_t waiters = box->before;
    pid_t waiter;
    IN_CHILD (waiter) {
        _exit(await_value(cond, timeout));
    }
    wait_until_waiting(waiters);
    return waiter;
}

static pid_t start_waiter(void)
{
    return start_waiter_on(&box->cond, -1);
}

static void set_value(uint64_t value)
{
    box_lock(heap, box);
    box_set(heap, box, value);
    box_unlock(heap, box);
}

static void set_and_notify(int (*notify)(shm_heap *, shm_cond *))
{
    box_lock(heap, box);
    box_set(heap, box, 1);
    require_ok(notify(heap, &box->cond));
    box_unlock(heap, box);
}

START_TEST(a_wait_commits_and_holds_the_mutex_again_after_a_timeout)
{
    begin();
    shm_cond outside = {0};
    require_error(shm_cond_signal(heap, &outside), -1, EINVAL);
    require_error(shm_cond_broadcast(NULL, &box->cond), -1, EINVAL);
    require_ok(shm_cond_signal(heap, &box->cond)); /* which is not remembered */
    box_lock(heap, box);
    require_error(shm_cond_wait(heap, NULL, &box->mutex, 0), -1, EINVAL);
    box_set(heap, box, 1);
    require_error(shm_cond_wait(heap, &box->cond, &box->mutex, 0), -1, ETIMEDOUT);
    require_error(shm_cond_wait(heap, &box->cond, &box->mutex, 5), -1, ETIMEDOUT);
    box_set(heap, box, 2);
    require_ok(shm_tx_abort(heap, &box->mutex));
    require_eq(box->value, 1);
}
END_TEST

START_TEST(two_processes_take_turns)
{
    enum { TURNS = 1000 };
    begin();
    pid_t child = fork_child();
    box_lock(heap, box);
    for (uint64_t turn = child == 0; turn < TURNS; turn += 2) {
        while (box->value != turn)
            require_ok(shm_cond_wait(heap, &box->cond, &box->mutex, PATIENCE_MS));
        box_set(heap, box, turn + 1);
        require_ok(shm_cond_signal(heap, &box->cond));
    }
    box_unlock(heap, box);
    if (child == 0)
        _exit(0);
    child_join(child);
    require_eq(box->value, TURNS);
}
END_TEST

START_TEST(a_broadcast_wakes_everyone)
{
    begin();
    pid_t waiters[] = {start_waiter(), start_waiter(), start_waiter()};
    set_and_notify(shm_cond_broadcast);
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        child_join(waiters[i]);
}
END_TEST

START_TEST(a_killed_or_stopped_waiter_swallows_no_signal)
{
    begin();
    pid_t killed = start_waiter(), stopped = start_waiter(), survivor = start_waiter();
    child_kill(killed);
    child_stop(stopped);
    wait_until_asleep(survivor);
    wakes_are_swallowed = true;
    set_and_notify(shm_cond_signal);
    child_join(survivor);
    require_ok(kill(stopped, SIGCONT));
    child_join(stopped);
}
END_TEST

START_TEST(a_waiter_undoes_the_change_of_a_signaller_that_died)
{
    begin();
    pid_t waiter = start_waiter();
    IN_DYING_CHILD () {
        box_lock(heap, box);
        require_ok(shm_cond_signal(heap, &box->cond));
        require_ok(shm_tx_save(heap, &box->mutex, box, sizeof *box));
        box->value = 1;
    }
    WAIT_UNTIL(*(volatile uint64_t *)&box->value == 0);
    set_and_notify(shm_cond_signal);
    require_eq(child_wait(waiter), 1);
}
END_TEST

START_TEST(an_undo_that_takes_back_a_signal_leaves_no_one_waiting)
{
    begin();
    pid_t waiter = start_waiter();
    child_stop(waiter);
    set_value(1);

    box_lock(heap, box);
    require_ok(shm_tx_save(heap, &box->mutex, box, sizeof *box));
    require_ok(shm_cond_signal(heap, &box->cond));
    require_ok(shm_tx_abort(heap, &box->mutex));
    require_ok(kill(waiter, SIGCONT));
    child_join(waiter);
}
END_TEST

/* The ranges begin at odd addresses, and the cond lies at each place near the end of the log's
 * first record. A missed signal would make the wait fail at its timeout. */
START_TEST(a_timed_wait_notices_a_signal_that_an_undo_took_back)
{
    enum { WORDS = MUTEX_LOG_BYTES / 8, FIRST = WORDS - 12, LAST = WORDS - 8 };
    begin();
    shm_cond *conds = shm_ptr(heap, require_ref(shm_calloc(heap, WORDS, sizeof *conds)));
    for (size_t i = FIRST; i <= LAST; i++) {
        set_value(0);
        pid_t waiter = start_waiter_on(&conds[i], PATIENCE_MS / 4);
        child_stop(waiter);
        set_value(1);
        box_lock(heap, box);
        uint64_t saved = conds[i].opaque;
        require_ok(shm_tx_save(heap, &box->mutex, (char *)conds + 3, MUTEX_LOG_BYTES - 3));
        require_ok((i % 2 ? shm_cond_signal : shm_cond_broadcast)(heap, &conds[i]));
        require_ok(shm_tx_abort(heap, &box->mutex));
        require_eq(conds[i].opaque, saved);
        require_ok(kill(waiter, SIGCONT));
        child_join(waiter);
    }
}
END_TEST

/* Otherwise a loop of timed waits would never end beside a process that keeps aborting. */
START_TEST(an_undo_that_takes_back_no_signal_lets_a_wait_time_out)
{
    begin();
    pid_t waiter;
    IN_CHILD (waiter) {
        box_lock(heap, box);
        box->before++;
        require_error(shm_cond_wait(heap, &box->cond, &box->mutex, 60), -1, ETIMEDOUT);
        box_set(heap, box, 1);
        box_unlock(heap, box);
    }
    wait_until_waiting(0);
    while (process_runs(waiter)) {
        require_le(0, shm_mutex_lock(heap, &box->mutex, PATIENCE_MS));
        require_ok(shm_tx_save(heap, &box->mutex, box, sizeof *box));
        box->before++;
        require_ok(shm_tx_abort(heap, &box->mutex));
        sleep_ms(1);
    }
    child_join(waiter);
}
END_TEST

/* A small count is what release 1.1 leaves in a cond. The next cond may have a waiter already. */
START_TEST(a_cond_may_be_freed_and_reused_once_its_waiters_are_signalled)
{
    begin();
    for (unsigned turn = 0; turn < 4; turn++) {
        shm_ref ref = require_ref(shm_alloc(heap, sizeof(shm_cond)));
        shm_cond *cond = shm_ptr(heap, ref), first = {turn == 3 ? 5 : 0};
        *cond = first;
        set_value(0);
        pid_t waiter = start_waiter_on(cond, turn == 0 ? -1 : PATIENCE_MS / 4);
        child_stop(waiter);
        set_value(1);
        require_ok((turn == 1 ? shm_cond_signal : shm_cond_broadcast)(heap, cond));
        require_ok(shm_free(heap, ref));
        require_eq(shm_alloc(heap, sizeof *cond), ref);
        *cond = first;
        if (turn == 2) {
            box_lock(heap, box);
            require_error(shm_cond_wait(heap, cond, &box->mutex, 0), -1, ETIMEDOUT);
            box_unlock(heap, box);
        }
        require_ok(kill(waiter, SIGCONT));
        child_join(waiter);
    }
}
END_TEST

static void *await_value_in_thread(void *cond)
{
    require_ok(await_value(cond, -1));
    return NULL;
}

/* Debug mode protects the pages of a large object that has been freed. */
START_TEST(a_waiter_survives_the_protection_of_its_freed_cond)
{
    setenv("SHM_DEBUG", "1", 1);
    begin();
    shm_ref ref = require_ref(shm_calloc(heap, 1, 256 * KIB));
    shm_cond *cond = shm_ptr(heap, ref + 128 * KIB);
    pthread_t waiter = thread_start(await_value_in_thread, cond);
    wait_until_waiting(0);
    box_lock(heap, box);
    box_set(heap, box, 1);
    wakes_are_swallowed = true;
    require_ok(shm_cond_signal(heap, cond));
    require_ok(shm_free(heap, ref));
    box_unlock(heap, box);
    thread_join(waiter);
}
END_TEST

int main(void)
{
    return RUN_TESTS("condition variables",
                     a_wait_commits_and_holds_the_mutex_again_after_a_timeout,
                     two_processes_take_turns, a_broadcast_wakes_everyone,
                     a_killed_or_stopped_waiter_swallows_no_signal,
                     a_waiter_undoes_the_change_of_a_signaller_that_died,
                     an_undo_that_takes_back_a_signal_leaves_no_one_waiting,
                     a_timed_wait_notices_a_signal_that_an_undo_took_back,
                     an_undo_that_takes_back_no_signal_lets_a_wait_time_out,
                     a_cond_may_be_freed_and_reused_once_its_waiters_are_signalled,
                     a_waiter_survives_the_protection_of_its_freed_cond);
}

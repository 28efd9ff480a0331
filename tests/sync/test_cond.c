/* Condition variables. */
#include "os/futex.h"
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

/* Starts a child that waits until the value is not 0, and returns once it does wait. The child's
 * exit status is the greatest result of its waits. */
static pid_t start_waiter(void)
{
    uint64_t waiters = box->before;
    pid_t waiter;
    IN_CHILD (waiter) {
        int results = 0;
        box_lock(heap, box);
        box->before++;
        while (box->value == 0)
            results |= shm_cond_wait(heap, &box->cond, &box->mutex, -1);
        box_unlock(heap, box);
        _exit(results);
    }
    WAIT_UNTIL(*(volatile uint64_t *)&box->before > waiters &&
               *(volatile uint64_t *)&box->mutex.opaque == 0);
    return waiter;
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
    box_lock(heap, box);
    box_set(heap, box, 1);
    box_unlock(heap, box);

    box_lock(heap, box);
    require_ok(shm_tx_save(heap, &box->mutex, box, sizeof *box));
    require_ok(shm_cond_signal(heap, &box->cond));
    require_ok(shm_tx_abort(heap, &box->mutex));
    require_ok(kill(waiter, SIGCONT));
    child_join(waiter);
}
END_TEST

int main(void)
{
    return RUN_TESTS("condition variables",
                     a_wait_commits_and_holds_the_mutex_again_after_a_timeout,
                     two_processes_take_turns, a_broadcast_wakes_everyone,
                     a_killed_or_stopped_waiter_swallows_no_signal,
                     a_waiter_undoes_the_change_of_a_signaller_that_died,
                     an_undo_that_takes_back_a_signal_leaves_no_one_waiting);
}

/* Who holds a mutex, and what counts as the holder's death. */
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "tests/support/privilege.h"
#include "tests/support/threads.h"
#include "tests/sync/box.h"

#include <sched.h>

static shm_heap *heap;
static struct box *box;

static void begin(void)
{
    heap = heap_start("64M");
    box = box_new(heap);
}

static void *require_anothers(void *unused)
{
    box_require_held(heap, box);
    require_error(shm_mutex_lock(heap, &box->mutex, 3), -1, ETIMEDOUT);
    require_error(shm_mutex_unlock(heap, &box->mutex), -1, EPERM);
    require_error(shm_tx_abort(heap, &box->mutex), -1, EPERM);
    require_error(shm_tx_save(heap, &box->mutex, &box->value, 1), -1, EPERM);
    require_error(shm_tx_alloc(heap, &box->mutex, 1), 0, EPERM);
    require_error(shm_tx_free(heap, &box->mutex, 0), -1, EPERM);
    require_error(shm_cond_wait(heap, &box->cond, &box->mutex, 0), -1, EPERM);
    return unused;
}

START_TEST(a_mutex_belongs_to_one_thread_and_not_to_its_fork_children)
{
    begin();
    require_error(shm_mutex_unlock(heap, &box->mutex), -1, EPERM);
    box_lock(heap, box);
    box_set(heap, box, 1);
    require_error(shm_mutex_lock(heap, &box->mutex, -1), -1, EDEADLK);
    thread_join(thread_start(require_anothers, NULL));
    for (int raw = 0; raw < 2; raw++) {
        pid_t child = raw ? fork_raw() : fork_child();
        if (child == 0) {
            require_anothers(NULL);
            _exit(0);
        }
        child_join(child);
    }
    require_only_objects(heap, 1);
    box_unlock(heap, box);
    require_error(shm_mutex_unlock(heap, &box->mutex), -1, EPERM);
    box_lock(heap, box);
    require_eq(box->value, 1);
}
END_TEST

START_TEST(a_mutex_that_cannot_be_one_is_refused_and_left_alone)
{
    begin();
    shm_mutex outside = {0};
    require_error(shm_mutex_lock(NULL, &box->mutex, 0), -1, EINVAL);
    require_error(shm_mutex_unlock(NULL, &box->mutex), -1, EINVAL);
    require_error(shm_mutex_lock(heap, NULL, 0), -1, EINVAL);
    box_lock(heap, box);
    box_unlock(heap, box);
    require_error(shm_mutex_lock(heap, &outside, 0), -1, EINVAL);
    require_contains(shm_last_error(), "not in this handle's heap");
    require_error(shm_mutex_unlock(heap, NULL), -1, EINVAL);
    require_error(shm_mutex_lock(heap, (void *)((char *)box + 4), 0), -1, EINVAL);
    require_contains(shm_last_error(), "misaligned");
    shm_heap *reader = heap_attach(NULL, SHM_ATTACH_READONLY);
    require_error(shm_mutex_lock(reader, shm_ptr(reader, shm_ref_of(heap, &box->mutex)), 0), -1,
                  EROFS);

    struct box *copy = box_new(heap);
    struct random random = random_stream(0);
    box_lock(heap, box);
    for (int i = 0; i < 1000; i++) {
        uint64_t word = i == 0 ? box->mutex.opaque : (random_next(&random) >> i % 64) + 1;
        copy->mutex.opaque = word;
        require_error(shm_mutex_lock(heap, &copy->mutex, -1), -1, EINVAL);
        require_contains(shm_last_error(), "zero a mutex before its first use");
        require_error(shm_mutex_unlock(heap, &copy->mutex), -1, EPERM);
        require_eq(copy->mutex.opaque, word);
    }
    box_unlock(heap, box);
}
END_TEST

START_TEST(a_waiter_outlasts_a_stopped_holder_and_takes_over_from_a_killed_one)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    box = box_new(heap);
    pid_t holder = box_start_holder(heap, box, 1), waiter;
    child_stop(holder);
    IN_CHILD (waiter) {
        require_eq(shm_mutex_lock(heap, &box->mutex, -1), 1);
        require_eq(box->value, 0);
        box_set(heap, box, 2);
        box_unlock(heap, box);
    }
    wait_until_asleep(waiter);
    require_anothers(NULL);
    require_eq(box->value, 1);
    child_kill(holder);
    child_join(waiter);
    box_lock(heap, box);
    require_eq(box->value, 2);
}
END_TEST

static void *set_and_keep(void *unused)
{
    box_lock(heap, box);
    box_set(heap, box, 1);
    require_ref(shm_tx_alloc(heap, &box->mutex, 100));
    return unused;
}

static void *note_slot_and_keep(void *slot)
{
    *(uint32_t *)slot = mcache_of(heap)->thread;
    return set_and_keep(NULL);
}

static void *take_over_in_the_same_slot(void *slot)
{
    require_eq(mcache_of(heap)->thread, *(uint32_t *)slot);
    require_error(shm_mutex_unlock(heap, &box->mutex), -1, EPERM);
    box_require_undone(heap, box, 0);
    return NULL;
}

START_TEST(a_threads_exit_is_a_death_and_its_slots_next_user_is_not_the_holder)
{
    begin();
    uint32_t slot = 0;
    thread_join(thread_start(note_slot_and_keep, &slot));
    thread_join(thread_start(take_over_in_the_same_slot, &slot));
    require_only_objects(heap, 1);
}
END_TEST

START_TEST(a_dead_clients_successor_in_its_slots_is_not_the_holder)
{
    begin();
    uint32_t *slots = shared_memory(2 * sizeof *slots);
    IN_DYING_CHILD () {
        slots[1] = heap->heap.client % CLIENT_SLOTS;
        note_slot_and_keep(&slots[0]);
    }
    require_only_objects(heap, 2);
    pid_t successor;
    IN_CHILD (successor) {
        require_eq(heap->heap.client % CLIENT_SLOTS, slots[1]);
        take_over_in_the_same_slot(&slots[0]);
    }
    child_join(successor);
    require_only_objects(heap, 1);
}
END_TEST

START_TEST(a_detach_is_a_death)
{
    begin();
    shm_heap *other = heap_attach(NULL, 0);
    struct box *same = shm_ptr(other, shm_ref_of(heap, box));
    box_lock(other, same);
    box_set(other, same, 1);
    box_require_held(heap, box);
    require_ok(shm_detach(other));
    box_require_undone(heap, box, 0);
    require_only_objects(heap, 1);
}
END_TEST

static void *keep_and_exec(void *unused)
{
    set_and_keep(NULL);
    execlp("sleep", "sleep", "1000", NULL);
    fail_test("cannot run sleep");
    return unused;
}

/* A robust pthread mutex stays locked if a thread other than the first calls exec. */
START_TEST(an_exec_is_a_death_though_a_fork_child_lives_on)
{
    begin();
    pid_t holder, heir;
    IN_CHILD (holder) {
        IN_CHILD (heir)
            sleep_until_killed();
        thread_join(thread_start(keep_and_exec, NULL));
    }
    WAIT_UNTIL(*(volatile uint64_t *)&box->value == 1);
    require_eq(shm_mutex_lock(heap, &box->mutex, PATIENCE_MS), 1);
    require_eq(box->value, 0);
    require(process_runs(holder));
}
END_TEST

/* Gives the outer pid of a process that runs `body` as PID 1 of a namespace of its own. */
static pid_t start_as_pid_1(void (*body)(void))
{
    struct pipe_box pids = mailbox_new();
    pid_t parent, inner;
    IN_CHILD (parent) {
        require(enter_namespaces(CLONE_NEWPID));
        IN_CHILD (inner) {
            require_eq(getpid(), 1);
            body();
        }
        mailbox_send(pids, (uint64_t)inner);
        child_wait(inner);
    }
    return (pid_t)mailbox_receive(pids);
}

static void lock_for_good(void)
{
    set_and_keep(NULL);
    sleep_until_killed();
}

START_TEST(holder_and_waiter_may_have_the_same_pid)
{
    if (!can_enter_namespaces())
        SKIP_TEST("this user cannot make PID namespaces");
    begin();
    pid_t holder = start_as_pid_1(lock_for_good);
    WAIT_UNTIL(*(volatile uint64_t *)&box->value == 1);
    pid_t waiter = start_as_pid_1(lock_for_good);
    WAIT_UNTIL(*(volatile uint64_t *)&box->mutex.opaque & MUTEX_CONTENDED);
    require_ok(kill(waiter, SIGKILL));
    WAIT_UNTIL(!process_runs(waiter));
    box_require_held(heap, box);
    require_ok(kill(holder, SIGKILL));
    require_eq(shm_mutex_lock(heap, &box->mutex, PATIENCE_MS), 1);
    require_eq(box->value, 0);
}
END_TEST

START_TEST(many_mutexes_are_unlocked_in_any_order_and_each_is_undone_by_itself)
{
    enum { BOXES = 300, STRIDE = 7, UNLOCKED = 200 };
    heap = heap_start("64M");
    struct box *boxes = shm_ptr(heap, require_ref(shm_calloc(heap, BOXES, sizeof *boxes)));
    IN_DYING_CHILD () {
        for (int i = 0; i < BOXES; i++) {
            box_lock(heap, &boxes[i]);
            box_set(heap, &boxes[i], 1);
        }
        for (int i = 0; i < UNLOCKED; i++)
            box_unlock(heap, &boxes[i * STRIDE % BOXES]);
    }
    require_only_objects(heap, 1);
    for (int i = 0; i < BOXES; i++) {
        require_eq(shm_mutex_lock(heap, &boxes[i * STRIDE % BOXES].mutex, 0), i >= UNLOCKED);
        require_eq(boxes[i * STRIDE % BOXES].value, i < UNLOCKED);
    }
    for (int i = 0; i < BOXES; i++)
        box_unlock(heap, &boxes[i]);
    require_ok(shm_flush(heap));
    require_only_objects(heap, 1);
    require_eq(record_next_page(&heap->heap, RECORD_MUTEX, 0), 0);
}
END_TEST

START_TEST(an_undo_waits_in_a_backing_file_that_all_have_left)
{
    const char *arguments = text_of("--limit 8M --backing %s/heap", runtime_dir());
    pid_t keeper = shmd_start(NULL, arguments);
    IN_DYING_CHILD () {
        heap = heap_attach(NULL, 0);
        box = box_new(heap);
        require_ok(shm_root_set(heap, "box", shm_ref_of(heap, box)));
        set_and_keep(NULL);
        require_ok(kill(broker_pid(keeper), SIGSTOP)); /* so that it reaps nothing */
    }
    shmd_kill(keeper);
    shmd_start(NULL, arguments);
    heap = heap_attach(NULL, 0);
    box = shm_ptr(heap, require_ref(shm_root_get(heap, "box")));
    require_eq(shm_mutex_lock(heap, &box->mutex, PATIENCE_MS), 1);
    require_eq(box->value, 0);
    require_only_objects(heap, 1);
}
END_TEST

int main(void)
{
    return RUN_TESTS("mutex", a_mutex_belongs_to_one_thread_and_not_to_its_fork_children,
                     a_mutex_that_cannot_be_one_is_refused_and_left_alone,
                     a_waiter_outlasts_a_stopped_holder_and_takes_over_from_a_killed_one,
                     a_threads_exit_is_a_death_and_its_slots_next_user_is_not_the_holder,
                     a_dead_clients_successor_in_its_slots_is_not_the_holder, a_detach_is_a_death,
                     an_exec_is_a_death_though_a_fork_child_lives_on,
                     holder_and_waiter_may_have_the_same_pid,
                     many_mutexes_are_unlocked_in_any_order_and_each_is_undone_by_itself,
                     an_undo_waits_in_a_backing_file_that_all_have_left);
}

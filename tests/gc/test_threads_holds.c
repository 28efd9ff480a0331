/* A busy thread keeps its latest holds in a page of its own. They still belong to the handle. */
#include "client/handle/quick_holds.h"
#include "client/process/current.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"
#include "tests/support/threads.h"

#include <signal.h>

enum { SIZE = 64, MANY = 3 * HOLDS_PER_PAGE };

static shm_heap *heap;
static shm_ref refs[MANY];

static void become_busy(void)
{
    for (int i = 0; i < HOLDS_BEFORE_QUICK; i++)
        require_ok(shm_release(heap, require_ref(shm_new(heap, SIZE, 0))));
    require(mcache_of(heap)->holds.quick);
}

static void *make_many(void *unused)
{
    become_busy();
    for (size_t i = 0; i < MANY; i++)
        refs[i] = stamped_new(heap, SIZE, i);
    return unused;
}

static void require_many_intact(void)
{
    for (size_t i = 0; i < MANY; i++)
        require(is_live(heap, refs[i]) && has_stamp(heap, refs[i], SIZE, i));
}

static void *release_many(void *unused)
{
    for (size_t i = 0; i < MANY; i++) {
        require_ok(shm_release(heap, refs[i]));
        require_error(shm_release(heap, refs[i]), -1, EINVAL);
    }
    return unused;
}

START_TEST(one_thread_releases_what_another_took_whether_or_not_that_one_has_exited)
{
    heap = heap_start("16M");
    make_many(NULL);
    require_eq(live_after_collection(heap), MANY);
    require_many_intact();
    require_heap_sound();
    thread_join(thread_start(release_many, NULL));
    require_eq(live_after_collection(heap), 0);

    thread_join(thread_start(make_many, NULL));
    require_eq(live_after_collection(heap), MANY);
    require_many_intact();
    release_many(NULL);
    require_eq(live_after_collection(heap), 0);
    require_heap_sound();
}
END_TEST

START_TEST(a_busy_threads_holds_are_counted)
{
    heap = heap_start("16M");
    become_busy();
    shm_ref ref = stamped_new(heap, SIZE, 1);
    for (int i = 0; i < 5; i++)
        require_ok(shm_hold(heap, ref));
    for (int i = 0; i < 6; i++) {
        require_eq(live_after_collection(heap), 1);
        require_ok(shm_release(heap, ref));
    }
    const shm_ref not_held[] = {ref, 0, hold_cell(ref, 0), UINT64_MAX};
    for (size_t i = 0; i < COUNT_OF(not_held); i++)
        require_error(shm_release(heap, not_held[i]), -1, EINVAL);
    require_eq(live_after_collection(heap), 0);
}
END_TEST

enum { JUGGLERS = 4, TOSSES = 20000 };

static _Atomic unsigned tokens;

/* Each token stands for one hold on refs[0], which any thread may take and release. */
static void *juggle(void *stream)
{
    struct random random = random_stream((uint64_t)((shm_ref *)stream - refs));
    for (int i = 0; i < TOSSES; i++) {
        unsigned seen = tokens;
        if (seen < 3 && random_below(&random, 2)) {
            require_ok(shm_hold(heap, refs[0]));
            tokens++;
        } else if (seen > 0 && atomic_compare_exchange_strong(&tokens, &seen, seen - 1)) {
            require_ok(shm_release(heap, refs[0]));
        }
        if (random_below(&random, TOSSES / 10) == 0)
            require_ok(shm_flush(heap));
    }
    return NULL;
}

START_TEST(counts_stay_exact_while_threads_release_each_others_holds)
{
    heap = heap_start("16M");
    refs[0] = stamped_new(heap, SIZE, 0);
    require_ok(shm_root_set(heap, "kept", refs[0]));
    require_ok(shm_release(heap, refs[0]));
    pthread_t threads[JUGGLERS];
    for (size_t i = 0; i < JUGGLERS; i++)
        threads[i] = thread_start(juggle, &refs[i + 1]);
    for (size_t i = 0; i < JUGGLERS; i++)
        thread_join(threads[i]);
    for (; tokens > 0; tokens--)
        require_ok(shm_release(heap, refs[0]));
    require_error(shm_release(heap, refs[0]), -1, EINVAL);
}
END_TEST

static _Atomic bool done;

static void *keep_replacing(void *unused)
{
    become_busy();
    for (shm_ref old = stamped_new(heap, SIZE, 0); !done;) {
        shm_ref next = stamped_new(heap, SIZE, 0);
        require(has_stamp(heap, old, SIZE, 0));
        require_ok(shm_release(heap, old));
        old = next;
    }
    return unused;
}

START_TEST(a_fork_child_has_the_holds_of_every_thread)
{
    heap = heap_start("16M");
    pthread_t other = thread_start(keep_replacing, NULL);
    for (int round = 0; round < 3; round++) {
        make_many(NULL);
        struct pipe_box released = mailbox_new();
        pid_t child;
        IN_CHILD (child) {
            mailbox_receive(released);
            require_many_intact();
            release_many(NULL);
        }
        release_many(NULL);
        require_ok(shm_collect(heap));
        require_ok(shm_collect(heap));
        mailbox_send(released, 0);
        child_join(child);
    }
    done = true;
    thread_join(other);
    require_heap_sound();
}
END_TEST

/* ThreadSanitizer loses track of a child that it was not told of. */
#ifndef SHM_UNDER_TSAN
static pid_t fork_raw_and_stop(void)
{
    pid_t child = fork_raw();
    if (child == 0)
        (void)raise(SIGSTOP);
    else
        wait_until_stopped(child);
    return child;
}

START_TEST(a_raw_child_takes_the_holds_wherever_its_parent_has_moved_them)
{
    heap = heap_start("16M");
    make_many(NULL);
    pid_t child = fork_raw_and_stop();
    if (child == 0) {
        require_ok(shm_flush(heap));
        require_many_intact();
        release_many(NULL);
        _exit(0);
    }
    require_ok(shm_collect(heap));
    for (size_t i = 0; i < HOLDS_PER_PAGE / 2; i++)
        stamped_new(heap, SIZE, 0);
    require_ok(kill(child, SIGCONT));
    child_join(child);
    require_heap_sound();
}
END_TEST

START_TEST(a_raw_child_is_not_fooled_by_a_new_object_in_the_same_cell)
{
    heap = heap_start("16M");
    become_busy();
    require_ok(shm_collect(heap));
    shm_ref ref = stamped_new(heap, 64 * KIB, 1);
    pid_t child = fork_raw_and_stop();
    if (child == 0) {
        require_error(shm_flush(heap), -1, ESTALE);
        _exit(0);
    }
    require_ok(shm_release(heap, ref));
    require_ok(shm_collect(heap));
    while (stamped_new(heap, 64 * KIB, 2) != ref) {
    }
    require(quick_holds_have(mcache_of(heap)->holds.quick, ref));
    require_ok(kill(child, SIGCONT));
    child_join(child);
}
END_TEST

static void *hold_first(void *unused)
{
    require_ok(shm_hold(heap, refs[0]));
    return unused;
}

static void *hold_first_quickly(void *unused)
{
    become_busy();
    return hold_first(unused);
}

/* A busy thread makes refs[0], and forks a child that joins only after a collection. */
static pid_t fork_late_joiner(void)
{
    become_busy();
    refs[0] = stamped_new(heap, SIZE, 1);
    require(quick_holds_have(mcache_of(heap)->holds.quick, refs[0]));
    pid_t child = fork_raw_and_stop();
    if (child == 0) {
        require_ok(shm_flush(heap));
        require(has_stamp(heap, refs[0], SIZE, 1));
        _exit(0);
    }
    require_ok(shm_collect(heap));
    return child;
}

START_TEST(a_raw_child_joins_after_an_early_hold_and_a_late_one_have_met_in_the_table)
{
    heap = heap_start("16M");
    for (int round = 0; round < 4; round++) {
        bool early_one_first = round / 2;
        pid_t child = fork_late_joiner();
        require(!early_one_first || shm_flush(heap) == 0);
        thread_join(thread_start(round % 2 ? hold_first : hold_first_quickly, NULL));
        require_ok(shm_flush(heap));
        require_ok(kill(child, SIGCONT));
        child_join(child);
        require_ok(shm_release(heap, refs[0]));
        require_ok(shm_release(heap, refs[0]));
    }
    require_eq(live_after_collection(heap), 0);
}
END_TEST

/* A map's get and a channel's receive make such a pair of calls when they lose a race. */
START_TEST(a_raw_child_joins_after_a_passing_hold_that_found_its_page_locked)
{
    heap = heap_start("16M");
    thread_join(thread_start(make_many, NULL)); /* a sole thread never looks at the lock */
    pid_t child = fork_late_joiner();
    struct quick_holds *quick = mcache_of(heap)->holds.quick;
    require_ok(shm_hold(heap, refs[0]));
    require(quick_holds_try_lock(quick));
    require_ok(shm_release(heap, refs[0]));
    quick_holds_unlock(quick);
    require_ok(kill(child, SIGCONT));
    child_join(child);
}
END_TEST
#define RAW_FORK_TESTS                                                                             \
    a_raw_child_joins_after_an_early_hold_and_a_late_one_have_met_in_the_table,                    \
        a_raw_child_joins_after_a_passing_hold_that_found_its_page_locked,                         \
        a_raw_child_takes_the_holds_wherever_its_parent_has_moved_them,                            \
        a_raw_child_is_not_fooled_by_a_new_object_in_the_same_cell,
#else
#define RAW_FORK_TESTS
#endif

START_TEST(the_page_goes_with_a_flush_a_detach_or_a_kill)
{
    shm_heap *observer = heap_start("16M");
    heap = heap_attach(NULL, 0);
    become_busy();
    shm_ref ref = stamped_new(heap, SIZE, 1);
    require_ok(shm_flush(heap));
    require(!mcache_of(heap)->holds.quick);
    require_eq(live_after_collection(observer), 1);
    require(has_stamp(heap, ref, SIZE, 1));
    make_many(NULL);
    require_ok(shm_detach(heap));
    require_eq(live_after_collection(observer), 0);

    pid_t child;
    IN_CHILD (child) {
        heap = observer;
        make_many(NULL);
        (void)raise(SIGKILL);
    }
    require_eq(child_wait(child), KILLED_BY(SIGKILL));
    wait_for_clients(observer, 1);
    require_eq(live_after_collection(observer), 0);
    require_ok(shm_trim(observer));
    require_eq(record_next_page((struct heap *)observer, RECORD_HOLDS, 0), 0);
}
END_TEST

START_TEST(busy_threads_get_zeroed_objects_or_unzeroed_ones_of_every_size)
{
    heap = heap_start("64M");
    struct random random = random_stream(0);
    for (size_t i = 0; i < 20000; i++) {
        size_t size = random_size(&random, i % 64 ? 2 * KIB : 256 * KIB);
        size_t nrefs = i % 3 ? 0 : random_below(&random, size / sizeof(shm_ref) + 1);
        bool zeroed = i % 3 != 1;
        shm_ref ref = require_ref(zeroed ? shm_new(heap, size, nrefs) : shm_new_uninit(heap, size));
        require_eq(shm_lifetime_of(heap, ref), SHM_LIFETIME_COLLECTED);
        require_eq(shm_nrefs(heap, ref), nrefs);
        require_le(size, shm_usable_size(heap, ref));
        require(!zeroed || is_zeroed(heap, ref, size));
        memset(words_of(heap, ref) + nrefs, 0xa5, size - nrefs * sizeof(shm_ref));
        require_ok(shm_release(heap, ref));
    }
    require_error(shm_new(heap, SIZE, SIZE), 0, EINVAL);
    require_error(shm_new_uninit(heap, SIZE_MAX), 0, ENOMEM);
    require_error(shm_new_uninit(NULL, SIZE), 0, EINVAL);
    require_eq(live_after_collection(heap), 0);
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "threads' holds", one_thread_releases_what_another_took_whether_or_not_that_one_has_exited,
        a_busy_threads_holds_are_counted, counts_stay_exact_while_threads_release_each_others_holds,
        a_fork_child_has_the_holds_of_every_thread,
        RAW_FORK_TESTS the_page_goes_with_a_flush_a_detach_or_a_kill,
        busy_threads_get_zeroed_objects_or_unzeroed_ones_of_every_size);
}

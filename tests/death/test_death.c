/* Who is dead, who is alive, and what the dead leave behind. */
#include "client/cache/large.h"
#include "client/process/current.h"
#include "heap/page/shard_tx.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"
#include "tests/support/threads.h"

#include <sched.h>
#include <sys/prctl.h>

/* One object of each lifetime. */
struct estate {
    shm_ref manual;
    shm_ref held;
    shm_ref in_region;
};

static void acquire_estate(shm_heap *heap, struct estate *estate)
{
    estate->manual = stamped_alloc(heap, 100, 1);
    estate->held = stamped_new(heap, 100, 2);
    estate->in_region = require_ref(shm_region_alloc(shm_region_new(heap), 100));
}

static void require_estate_kept(shm_heap *heap, const struct estate *estate)
{
    require_ok(shm_collect(heap));
    require(is_live(heap, estate->held) && is_live(heap, estate->in_region));
    require(has_stamp(heap, estate->held, 100, 2));
}

/* No one asks for a collection: the death itself must start one. */
static void require_estate_settled(shm_heap *heap, const struct estate *estate)
{
    WAIT_UNTIL(!is_live(heap, estate->in_region) && !is_live(heap, estate->held));
    require(has_stamp(heap, estate->manual, 100, 1));
    require_ok(shm_free(heap, estate->manual));
}

static void require_death_is_seen(void (*die)(void))
{
    shm_heap *heap = heap_start("64M");
    struct estate *estate = shared_memory(sizeof *estate);
    struct pipe_box ready = mailbox_new();
    pid_t victim;
    IN_CHILD (victim) {
        /* These outlive the victim with its descriptors and mappings, and none of its holds. */
        pid_t survivor = fork_child();
        if (survivor == 0 || fork_raw() == 0)
            sleep_until_killed();
        acquire_estate(heap, estate);
        require_ok(shm_enter(heap));
        mailbox_send(ready, (uint64_t)survivor);
        die();
    }
    pid_t survivor = (pid_t)mailbox_receive(ready);
    require_estate_settled(heap, estate);
    WAIT_UNTIL(stats_of(heap).cached_bytes == 0 && stats_of(heap).recoveries > 0);
    require(process_runs(survivor));
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}

static void exit_at_once(void)
{
    _exit(0);
}

static void be_killed(void)
{
    raise(SIGKILL);
}

static void crash(void)
{
    prctl(PR_SET_DUMPABLE, 0);
    signal(SIGSEGV, SIG_DFL);
    raise(SIGSEGV);
}

static void exec_and_live_on(void)
{
    execlp("sleep", "sleep", "1000", (char *)NULL);
    fail_test("exec: %m");
}

static void *exec_in_thread(void *unused)
{
    exec_and_live_on();
    return unused;
}

static void exec_from_another_thread(void)
{
    thread_join(thread_start(exec_in_thread, NULL));
}

START_TEST(an_exit_is_seen_while_fork_children_live_on)
{
    require_death_is_seen(exit_at_once);
}
END_TEST

START_TEST(a_kill_is_seen_while_fork_children_live_on)
{
    require_death_is_seen(be_killed);
}
END_TEST

START_TEST(a_crash_is_seen_while_fork_children_live_on)
{
    require_death_is_seen(crash);
}
END_TEST

START_TEST(an_exec_is_seen_while_fork_children_live_on)
{
    require_death_is_seen(exec_and_live_on);
}
END_TEST

START_TEST(an_exec_by_another_thread_is_seen)
{
    require_death_is_seen(exec_from_another_thread);
}
END_TEST

/* Has the broker look for the dead, by giving it one to find. */
static void let_the_reaper_pass(shm_heap *heap)
{
    struct estate *estate = shared_memory(sizeof *estate);
    pid_t decoy;
    IN_CHILD (decoy) {
        acquire_estate(heap, estate);
    }
    child_join(decoy);
    require_estate_settled(heap, estate);
}

START_TEST(a_client_that_closes_every_descriptor_is_alive)
{
    shm_heap *heap = heap_start("64M");
    struct estate *estate = shared_memory(sizeof *estate);
    volatile bool *closed = shared_memory(sizeof *closed);
    pid_t client;
    IN_CHILD (client) {
        acquire_estate(heap_attach(NULL, 0), estate);
        closefrom(0);
        *closed = true;
        sleep_until_killed();
    }
    WAIT_UNTIL(*closed);
    let_the_reaper_pass(heap);
    require_estate_kept(heap, estate);
    child_kill(client);
    require_estate_settled(heap, estate);
}
END_TEST

static void *sleep_in_thread(void *unused)
{
    (void)unused;
    sleep_until_killed();
}

START_TEST(a_client_whose_main_thread_has_exited_is_alive)
{
    shm_heap *heap = heap_start("64M");
    struct estate *estate = shared_memory(sizeof *estate);
    pid_t client;
    IN_CHILD (client) {
        acquire_estate(heap, estate);
        thread_start(sleep_in_thread, NULL);
        pthread_exit(NULL);
    }
    WAIT_UNTIL(!process_runs(client));
    let_the_reaper_pass(heap);
    require_estate_kept(heap, estate);
    child_kill(client);
    require_estate_settled(heap, estate);
}
END_TEST

/* Starts a client that is process 1 of a new PID namespace, and gives its pid in ours. */
static pid_t start_as_process_one(shm_heap *heap, struct estate *estate)
{
    struct pipe_box ready = mailbox_new();
    pid_t outer;
    IN_CHILD (outer) {
        require(enter_namespaces(CLONE_NEWPID));
        pid_t inner;
        IN_CHILD (inner) {
            require_eq(getpid(), 1);
            acquire_estate(heap, estate);
            mailbox_send(ready, 0);
            sleep_until_killed();
        }
        child_wait(inner);
    }
    mailbox_receive(ready);
    return child_of(outer);
}

START_TEST(equal_pids_in_different_namespaces_are_told_apart)
{
    if (!can_enter_namespaces())
        SKIP_TEST("needs root or user namespaces");
    shm_heap *heap = heap_start("64M");
    struct estate *estates = shared_memory(2 * sizeof *estates);
    pid_t first = start_as_process_one(heap, &estates[0]);
    pid_t second = start_as_process_one(heap, &estates[1]);
    require(first > 0 && second > 0);
    require_ok(kill(first, SIGKILL));
    require_estate_settled(heap, &estates[0]);
    require_estate_kept(heap, &estates[1]);
    require_ok(kill(second, SIGKILL));
    require_estate_settled(heap, &estates[1]);
    require_heap_sound();
}
END_TEST

START_TEST(the_size_of_an_object_omits_what_a_killed_resize_had_not_committed)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    shm_ref ref = require_ref(shm_alloc(heap, MIB));
    pid_t resizer;
    IN_CHILD (resizer) {
        struct mcache *cache = mcache_of(heap);
        struct mspan *span = mcache_span_of(cache, ref);
        struct shard_tx tx;
        uint32_t page = (uint32_t)(ref / PAGE_BYTES);
        require(large_own(cache, span, ref) && shard_tx_begin(cache->heap, &tx));
        require(shard_tx_lock_pages(&tx, &cache->heap->objects, page, 2 * span->npages, NULL));
        undo_take_pages(&tx, &cache->heap->objects, page + span->npages, span->npages);
    }
    child_join(resizer);
    require_eq(shm_usable_size(heap, ref), MIB);
    /* The flush takes over the dead resizer's lock, and that gives the other pages back. */
    require_ok(shm_free(heap, ref));
    require_ok(shm_flush(heap));
    require_eq(shm_alloc(heap, 2 * MIB), ref);
}
END_TEST

int main(void)
{
    return RUN_TESTS("death", an_exit_is_seen_while_fork_children_live_on,
                     a_kill_is_seen_while_fork_children_live_on,
                     a_crash_is_seen_while_fork_children_live_on,
                     an_exec_is_seen_while_fork_children_live_on, an_exec_by_another_thread_is_seen,
                     a_client_that_closes_every_descriptor_is_alive,
                     a_client_whose_main_thread_has_exited_is_alive,
                     equal_pids_in_different_namespaces_are_told_apart,
                     the_size_of_an_object_omits_what_a_killed_resize_had_not_committed);
}

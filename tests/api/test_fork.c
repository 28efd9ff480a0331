/* A handle stays valid in a fork child, whatever the child does before its first call. */
#include "tests/support/objects.h"
#include "tests/support/privilege.h"
#include "tests/support/threads.h"

#include <fcntl.h>
#include <sys/resource.h>

enum { EACH = 2000, SIZE = 64 };

/* Leaves freed slots, a part-used span and a freed large object in this thread's cache. */
static void warm_cache(shm_heap *heap)
{
    chain_free(heap, chain_alloc(heap, SIZE, 50).head);
    chain_free(heap, chain_alloc(heap, 64 * KIB, 2).head);
}

static size_t size_at(size_t index)
{
    return index % 500 == 0 ? 64 * KIB : SIZE;
}

static void allocate_share(shm_heap *heap, shm_ref *refs, size_t share)
{
    for (size_t i = share * EACH; i < (share + 1) * EACH; i++)
        refs[i] = stamped_alloc(heap, size_at(i), i);
}

static void free_shares(shm_heap *heap, const shm_ref *refs, size_t shares)
{
    wait_for_clients(heap, 1);
    require_eq(stats_of(heap).live_objects, shares * EACH);
    for (size_t i = 0; i < shares * EACH; i++) {
        require(has_stamp(heap, refs[i], size_at(i), i));
        require_ok(shm_free(heap, refs[i]));
    }
    require_heap_empty(heap);
}

/* Parent and child allocate at once, the child after `prepare`, and no object is given twice. */
static void require_child_works(pid_t (*start_child)(void), void (*prepare)(void))
{
    shm_heap *heap = heap_start("64M");
    shm_ref *refs = shared_memory(2 * EACH * sizeof *refs);
    shm_ref inherited = require_ref(shm_alloc(heap, SIZE));
    warm_cache(heap);
    pid_t child = start_child();
    if (child == 0) {
        if (prepare)
            prepare();
        require_ok(shm_free(heap, inherited));
        allocate_share(heap, refs, 1);
        require_eq(stats_of(heap).clients, 2);
        require_ok(shm_root_set(heap, "child", refs[EACH]));
        require_ok(shm_collect(heap));
        _exit(0);
    }
    allocate_share(heap, refs, 0);
    child_join(child);
    require_ok(shm_root_cas(heap, "child", refs[EACH], 0));
    free_shares(heap, refs, 2);
}

static void close_descriptors(void)
{
    closefrom(0);
}

static void enter_empty_root(void)
{
    require(enter_namespaces(0));
    require_ok(chroot(runtime_dir()));
    require_ok(chdir("/"));
}

static void do_all_a_prefork_server_does(void)
{
    enter_empty_root();
    drop_privileges();
    close_descriptors();
}

START_TEST(a_child_shares_nothing_with_its_parents_warm_cache)
{
    require_child_works(fork_child, NULL);
}
END_TEST

START_TEST(a_raw_fork_that_runs_no_handlers_is_noticed)
{
    require_child_works(fork_raw, NULL);
}
END_TEST

START_TEST(a_child_may_close_its_descriptors)
{
    require_child_works(fork_child, close_descriptors);
}
END_TEST

START_TEST(a_raw_child_may_close_its_descriptors)
{
    require_child_works(fork_raw, close_descriptors);
}
END_TEST

START_TEST(a_child_may_chroot)
{
    if (!can_enter_namespaces())
        SKIP_TEST("needs root or user namespaces");
    require_child_works(fork_child, enter_empty_root);
}
END_TEST

START_TEST(a_child_may_drop_privileges)
{
    if (geteuid() != 0)
        SKIP_TEST("needs root");
    require_child_works(fork_child, drop_privileges);
}
END_TEST

START_TEST(a_child_may_chroot_drop_privileges_and_close_its_descriptors)
{
    if (geteuid() != 0 || !can_enter_namespaces())
        SKIP_TEST("needs root");
    require_child_works(fork_child, do_all_a_prefork_server_does);
}
END_TEST

START_TEST(a_parent_that_closed_its_descriptors_can_still_fork)
{
    shm_heap *heap = heap_start("64M");
    pid_t parent;
    IN_CHILD (parent) {
        warm_cache(heap);
        close_descriptors();
        pid_t child;
        IN_CHILD (child) {
            churn(heap, 0, 1000);
        }
        churn(heap, 1, 1000);
        child_join(child);
    }
    child_join(parent);
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_file_that_took_the_heaps_descriptor_number_is_left_alone)
{
    enum { FILES = 32 };
    shm_heap *heap = heap_start("64M");
    const char *path = text_of("%s/file", runtime_dir());
    run_ok("yes | head -c 40000000 > %s", path);
    const char *checksum = run_ok("cksum < %s", path);
    pid_t child;
    IN_CHILD (child) {
        close_descriptors();
        for (int fd = 0; fd < FILES; fd++)
            require_eq(open(path, O_RDWR), fd);
        churn(heap, 0, 1000);
        require_le(stats_of(heap).resident_bytes, 32 * MIB);
        require_ok(shm_trim(heap));
        pid_t grandchild;
        IN_CHILD (grandchild) {
            churn(heap, 1, 1000);
        }
        child_join(grandchild);
        require_ok(shm_detach(heap));
        for (int fd = 0; fd < FILES; fd++)
            require_eq(fcntl(fd, F_GETFD), 0);
    }
    child_join(child);
    ck_assert_str_eq(run_ok("cksum < %s", path), checksum);
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_fork_with_no_descriptor_to_spare_works_or_says_why)
{
    shm_heap *heap = heap_start("64M");
    warm_cache(heap);
    struct rlimit original;
    require_ok(getrlimit(RLIMIT_NOFILE, &original));
    require_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, original.rlim_max}));
    pid_t child;
    IN_CHILD (child) {
        require_error(shm_alloc(heap, SIZE), 0, EMFILE);
        require_ok(setrlimit(RLIMIT_NOFILE, &original));
        churn(heap, 0, 100);
    }
    require_ok(setrlimit(RLIMIT_NOFILE, &original));
    child_join(child);
    require_heap_empty(heap);
}
END_TEST

START_TEST(grandchildren_work_whether_or_not_their_parents_made_a_call)
{
    enum { GENERATIONS = 6 };
    shm_heap *heap = heap_start("64M");
    shm_ref *refs = shared_memory(GENERATIONS * EACH * sizeof *refs);
    size_t generation = 0;
    pid_t child = 0;
    while (generation + 1 < GENERATIONS) {
        if (generation % 2 == 0)
            warm_cache(heap);
        child = generation % 3 == 1 ? fork_raw() : fork_child();
        if (child != 0)
            break;
        generation++;
    }
    allocate_share(heap, refs, generation);
    if (child)
        child_join(child);
    if (generation > 0)
        _exit(0);
    free_shares(heap, refs, GENERATIONS);
}
END_TEST

START_TEST(a_childs_detach_leaves_its_parent_untouched)
{
    shm_heap *heap = heap_start("64M");
    shm_ref held = stamped_new(heap, 100, 1);
    shm_ref in_region = require_ref(shm_region_alloc(shm_region_new(heap), 100));
    warm_cache(heap);
    for (int raw = 0; raw < 2; raw++) {
        pid_t child = raw ? fork_raw() : fork_child();
        if (child == 0) {
            require_ok(shm_detach(heap));
            _exit(0);
        }
        child_join(child);
    }
    wait_for_clients(heap, 1);
    require_ok(shm_collect(heap));
    require(is_live(heap, held) && is_live(heap, in_region));
    churn(heap, 0, 1000);
    require_heap_sound();
}
END_TEST

START_TEST(every_attached_heap_works_in_the_child)
{
    shm_heap *first = heap_start("64M");
    shmd_start("second", "--limit 64M");
    shm_heap *handles[] = {first, heap_attach("second", 0), heap_attach(NULL, 0)};
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        warm_cache(handles[i]);
    pid_t child = fork_child();
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        churn(handles[i], child == 0, 2000);
    if (child == 0)
        _exit(0);
    child_join(child);
    require_heap_empty(first);
    run_ok("shmstat --heap second --check");
}
END_TEST

START_TEST(exec_passes_on_no_descriptor_and_the_new_program_attaches_afresh)
{
    shm_heap *heap = heap_start("64M");
    const char *self = text_of("/proc/%d/exe", getpid());
    pid_t child;
    IN_CHILD (child) {
        warm_cache(heap);
        require_ok(shm_root_set(heap, "before exec", stamped_alloc(heap, SIZE, 1)));
        execl(self, self, "before exec", (char *)NULL);
        fail_test("exec: %m");
    }
    child_join(child);
    wait_for_clients(heap, 1);
    require_heap_empty(heap);
}
END_TEST

static int after_exec(const char *root)
{
    require(!strstr(run_ok("ls -l /proc/%d/fd | grep -v memfd:std", getpid()), "memfd"));
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref ref = require_ref(shm_root_get(heap, root));
    require(has_stamp(heap, ref, SIZE, 1));
    require_ok(shm_root_remove(heap, root));
    require_ok(shm_free(heap, ref));
    return shm_detach(heap);
}

static void *fork_with_cancellation_pending(void *child)
{
    require_ok(pthread_cancel(pthread_self()));
    pid_t pid = fork();
    if (pid == 0)
        _exit(0);
    *(pid_t *)child = pid;
    pthread_testcancel();
    return NULL;
}

/* The fork handlers open and close descriptors, and those calls are cancellation points. */
START_TEST(a_thread_is_not_cancelled_while_it_holds_the_librarys_locks)
{
    shm_heap *heap = heap_start("16M");
    pid_t child = 0;
    require(thread_join(thread_start(fork_with_cancellation_pending, &child)) == PTHREAD_CANCELED);
    require(child > 0);
    child_join(child);
    require_ok(shm_detach(heap));
}
END_TEST

START_TEST(workers_that_exit_without_detaching_leave_their_memory_to_later_ones)
{
    enum { WORKERS = 40 };
    pid_t keeper = shmd_start(NULL, "--limit 256M");
    shm_heap *heap = heap_attach(NULL, 0);
    /* A broker that lost its processor while it reaped would keep the workers from reaping. */
    pid_t broker = broker_pid(keeper);
    child_stop(keeper);
    require_ok(kill(broker, SIGKILL));
    WAIT_UNTIL(!process_runs(broker));
    for (int worker = 0; worker < WORKERS; worker++) {
        pid_t child;
        IN_CHILD (child) {
            for (size_t size = 16; size <= 16 * KIB; size *= 2)
                chain_free(heap, chain_alloc(heap, size, 2).head);
            require(stats_of(heap).cached_bytes > 0);
        }
        child_join(child);
        require(stats_of(heap).span_bytes < 2 * MIB); /* each worker's are about 400 KiB */
    }
    require_ok(kill(keeper, SIGCONT));
    wait_for_clients(heap, 1);
    require_heap_empty(heap);
}
END_TEST

int main(int argc, char **argv)
{
    if (argc > 1)
        return after_exec(argv[1]);
    return RUN_TESTS(
        "fork", a_child_shares_nothing_with_its_parents_warm_cache,
        a_raw_fork_that_runs_no_handlers_is_noticed, a_child_may_close_its_descriptors,
        a_raw_child_may_close_its_descriptors, a_child_may_chroot, a_child_may_drop_privileges,
        a_child_may_chroot_drop_privileges_and_close_its_descriptors,
        a_parent_that_closed_its_descriptors_can_still_fork,
        a_file_that_took_the_heaps_descriptor_number_is_left_alone,
        a_fork_with_no_descriptor_to_spare_works_or_says_why,
        grandchildren_work_whether_or_not_their_parents_made_a_call,
        a_childs_detach_leaves_its_parent_untouched, every_attached_heap_works_in_the_child,
        exec_passes_on_no_descriptor_and_the_new_program_attaches_afresh,
        a_thread_is_not_cancelled_while_it_holds_the_librarys_locks,
        workers_that_exit_without_detaching_leave_their_memory_to_later_ones);
}

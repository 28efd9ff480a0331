/* A fork child has its parent's holds, or else cannot mistake other data for theirs. */
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/mailbox.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"
#include "tests/support/threads.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>

enum { SIZE = 64 };

static void pause_until_continued(void)
{
    (void)raise(SIGSTOP);
}

static void continue_and_join(pid_t child)
{
    wait_until_stopped(child);
    require_ok(kill(child, SIGCONT));
    child_join(child);
}

/* The parent lets go of an object, and gives the collector every chance to reuse it. */
static void release_and_overwrite(shm_heap *heap, shm_ref ref)
{
    require_ok(shm_release(heap, ref));
    require_ok(shm_flush(heap));
    require_ok(shm_collect(heap));
    for (int i = 0; i < 1000; i++)
        stamped_new(heap, SIZE, 2);
}

/* Asks the kernel to read the object, which gives EFAULT where the program would get SIGSEGV. */
static bool is_readable(shm_heap *heap, shm_ref ref, struct pipe_box sink)
{
    return write(sink.write_fd, ((struct heap *)heap)->base + ref, 1) == 1;
}

static void use_every_descriptor(void)
{
    require_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}));
    while (open("/dev/null", O_RDONLY) >= 0) {
    }
}

START_TEST(children_inherit_although_no_descriptor_is_free)
{
    shm_heap *heap = heap_start("16M");
    shm_heap *others[] = {heap_attach(NULL, 0), heap_attach(NULL, 0), heap_attach(NULL, 0)};
    struct pipe_box released = mailbox_new();
    pid_t server;
    IN_CHILD (server) {
        for (size_t round = 0; round < COUNT_OF(others); round++) {
            use_every_descriptor();
            shm_ref ref = stamped_new(others[round], SIZE, 1);
            pid_t child;
            IN_CHILD (child) {
                mailbox_receive(released);
                require(has_stamp(heap, ref, SIZE, 1));
                require_ok(shm_release(others[round], ref));
            }
            release_and_overwrite(others[round], ref);
            mailbox_send(released, 0);
            child_join(child);
        }
    }
    child_join(server);
}
END_TEST

/* Takes every free thread slot in the name of a handle's client. */
static void fill_thread_table(shm_heap *handle)
{
    struct heap *heap = (struct heap *)handle;
    heap->header->thread_count = THREAD_SLOTS;
    for (uint32_t slot = 1; slot < THREAD_SLOTS; slot++)
        atomic_compare_exchange_strong(&heap->threads[slot].client, &(uint32_t){0}, heap->client);
}

START_TEST(a_child_inherits_although_the_table_of_threads_is_full)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = stamped_new(heap, SIZE, 1);
    fill_thread_table(heap);
    pid_t child;
    IN_CHILD (child) {
        pause_until_continued();
        require(has_stamp(heap, ref, SIZE, 1));
        require_error(shm_alloc(heap, SIZE), 0, EUSERS);
    }
    release_and_overwrite(heap, ref);
    continue_and_join(child);
}
END_TEST

START_TEST(a_child_inherits_while_a_collection_is_under_way)
{
    shm_heap *heap = heap_start("16M");
    shm_heap *delayer = heap_attach(NULL, 0);
    shm_ref ref = stamped_new(heap, SIZE, 1);
    pid_t reader;
    IN_CHILD (reader) {
        require_ok(shm_detach(heap));
        require_ok(shm_enter(delayer));
        pause_until_continued();
    }
    wait_until_stopped(reader);
    mailbox_request_cycle((struct heap *)heap);
    WAIT_UNTIL(gc_is_marking(gc_state((struct heap *)heap)));
    pid_t child;
    IN_CHILD (child) {
        pause_until_continued();
        require(is_live(heap, ref));
    }
    require_ok(shm_detach(heap));
    continue_and_join(reader);
    require_eq(live_after_collection(delayer), 1);
    continue_and_join(child);
}
END_TEST

/* Forks with a limit of no descriptors at all, so that the child cannot be given a lease. The child
 * is stopped, and has its limit back when it continues. */
static pid_t fork_without_a_lease(void)
{
    struct rlimit original;
    require_ok(getrlimit(RLIMIT_NOFILE, &original));
    require_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, original.rlim_max}));
    pid_t child = fork_child();
    require_ok(setrlimit(RLIMIT_NOFILE, &original));
    if (child == 0)
        pause_until_continued();
    return child;
}

START_TEST(a_child_with_no_holds_yet_cannot_read_until_it_has_joined)
{
    shm_heap *heap = heap_start("16M");
    struct pipe_box sink = mailbox_new();
    shm_ref ref = stamped_new(heap, SIZE, 1);
    pid_t child = fork_without_a_lease();
    if (child == 0) {
        require(!is_readable(heap, ref, sink));
        require_error(shm_usable_size(heap, ref), 0, ESTALE);
        require_ok(shm_flush(heap));
        require(is_readable(heap, ref, sink) && has_stamp(heap, ref, SIZE, 1));
        require_ok(shm_release(heap, ref));
        _exit(0);
    }
    require_ok(shm_collect(heap));
    continue_and_join(child);
}
END_TEST

static void require_told_of_the_loss(shm_heap *heap, shm_ref ref)
{
    require_error(shm_alloc(heap, SIZE), 0, ESTALE);
    require_contains(shm_last_error(), "holds");
    require_error(shm_release(heap, ref), -1, ESTALE);
    require_error(shm_usable_size(heap, ref), 0, ESTALE);
    shm_heap *again = heap_attach(shm_heap_path(heap), 0);
    require_ok(shm_detach(heap));
    churn(again, 0, 100);
}

START_TEST(a_child_that_joins_too_late_is_told_and_cannot_read)
{
    shm_heap *heap = heap_start("16M");
    struct pipe_box sink = mailbox_new();
    shm_ref ref = stamped_new(heap, SIZE, 1);
    pid_t child = fork_without_a_lease();
    if (child == 0) {
        require_error(shm_flush(heap), -1, ESTALE);
        require(!is_readable(heap, ref, sink));
        require_told_of_the_loss(heap, ref);
        _exit(0);
    }
    release_and_overwrite(heap, ref);
    continue_and_join(child);
    require_heap_sound();
}
END_TEST

START_TEST(a_raw_child_is_told_if_a_new_object_has_taken_the_place_of_its_own)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = stamped_new(heap, SIZE, 1);
    pid_t child = fork_raw();
    if (child == 0) {
        pause_until_continued();
        require_told_of_the_loss(heap, ref);
        _exit(0);
    }
    release_and_overwrite(heap, ref);
    require(has_stamp(heap, ref, SIZE, 2));
    continue_and_join(child);
}
END_TEST

START_TEST(a_raw_child_takes_the_holds_that_its_parent_has_kept)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = stamped_new(heap, SIZE, 1);
    pid_t child = fork_raw();
    if (child == 0) {
        pause_until_continued();
        require_ok(shm_flush(heap));
        require_ok(shm_root_set(heap, "joined", stamped_alloc(heap, SIZE, 3)));
        pause_until_continued();
        require(is_live(heap, ref) && has_stamp(heap, ref, SIZE, 1));
        _exit(0);
    }
    release_and_overwrite(heap, stamped_new(heap, SIZE, 2));
    wait_until_stopped(child);
    require_ok(kill(child, SIGCONT));
    require_ref(shm_root_wait(heap, "joined", PATIENCE_MS));
    release_and_overwrite(heap, ref);
    continue_and_join(child);
}
END_TEST

START_TEST(a_raw_child_is_told_if_what_its_section_borrowed_may_be_gone)
{
    shm_heap *heap = heap_start("16M");
    require_ok(shm_enter(heap));
    pid_t child = fork_raw();
    if (child == 0) {
        pause_until_continued();
        require_error(shm_leave(heap), -1, ESTALE);
        _exit(0);
    }
    require_ok(shm_leave(heap));
    require_ok(shm_collect(heap));
    continue_and_join(child);
}
END_TEST

START_TEST(only_live_holds_are_copied)
{
    enum { ONCE_HELD = 50000, KEEP_EVERY = 100, CHILDREN = 4 };
    static shm_ref refs[ONCE_HELD];
    shm_heap *heap = heap_start("64M");
    for (size_t i = 0; i < ONCE_HELD; i++)
        refs[i] = stamped_new(heap, 16, i);
    for (size_t i = 0; i < ONCE_HELD; i++)
        if (i % KEEP_EVERY != 0)
            require_ok(shm_release(heap, refs[i]));
    require_ok(shm_collect(heap));
    uint64_t before = heap_bytes_in_use((struct heap *)heap);
    pid_t children[CHILDREN];
    for (size_t number = 0; number < CHILDREN; number++) {
        IN_CHILD (children[number]) {
            pause_until_continued();
            for (size_t i = 0; i < 2 * HOLDS_PER_PAGE; i++) /* which fills the cells left free */
                stamped_new(heap, 16, 0);
            require_ok(shm_collect(heap));
            for (size_t i = 0; i < ONCE_HELD; i += KEEP_EVERY) {
                require(is_live(heap, refs[i]) && has_stamp(heap, refs[i], 16, i));
                require_ok(shm_release(heap, refs[i]));
            }
            if (number == CHILDREN - 1)
                WAIT_UNTIL(live_after_collection(heap) == 2 * HOLDS_PER_PAGE);
        }
    }
    require_le(heap_bytes_in_use((struct heap *)heap), before + CHILDREN * PAGE_BYTES);
    require_ok(shm_detach(heap));
    for (size_t number = 0; number < CHILDREN; number++)
        continue_and_join(children[number]);
    require_heap_sound();
}
END_TEST

static pthread_mutex_t program_lock = PTHREAD_MUTEX_INITIALIZER;
static _Atomic bool program_lock_is_held, fork_has_begun;

static void lock_for_fork(void)
{
    fork_has_begun = true;
    pthread_mutex_lock(&program_lock);
}

static void unlock_after_fork(void)
{
    pthread_mutex_unlock(&program_lock);
}

static void *allocate_under_the_programs_lock(void *heap)
{
    pthread_mutex_lock(&program_lock);
    program_lock_is_held = true;
    WAIT_UNTIL(fork_has_begun);
    require_ref(shm_new(heap, SIZE, 0));
    pthread_mutex_unlock(&program_lock);
    return NULL;
}

START_TEST(the_programs_fork_handlers_may_be_older_than_its_first_attach)
{
    shmd_start(NULL, "--limit 16M");
    require_ok(pthread_atfork(lock_for_fork, unlock_after_fork, unlock_after_fork));
    shm_heap *heap = heap_attach(NULL, 0);
    pthread_t thread = thread_start(allocate_under_the_programs_lock, heap);
    WAIT_UNTIL(program_lock_is_held);
    pid_t child;
    IN_CHILD (child) {
        churn(heap, 0, 100);
    }
    child_join(child);
    thread_join(thread);
}
END_TEST

/* A master that can reach neither /proc, nor the socket, nor any descriptor of the heap. */
static void require_confined_master_forks(const char *options, bool closes_descriptors)
{
    shmd_start(NULL, options);
    pid_t master;
    IN_CHILD (master) {
        shm_heap *heap = heap_attach(NULL, 0);
        require(enter_namespaces(0));
        require_ok(chroot(runtime_dir()));
        require_ok(chdir("/"));
        if (closes_descriptors)
            closefrom(0);
        if (getuid() == 0)
            drop_privileges();
        struct pipe_box released = mailbox_new();
        for (int round = 0; round < 3; round++) {
            shm_ref ref = stamped_new(heap, SIZE, 1);
            pid_t child;
            IN_CHILD (child) {
                mailbox_receive(released);
                require(has_stamp(heap, ref, SIZE, 1));
                churn(heap, 0, 100);
            }
            release_and_overwrite(heap, ref);
            mailbox_send(released, 0);
            child_join(child);
            wait_for_clients(heap, 1);
        }
    }
    child_join(master);
    require_heap_sound();
}

START_TEST(a_master_may_chroot_and_change_user_before_it_forks)
{
    if (!can_enter_namespaces())
        SKIP_TEST("needs root or user namespaces");
    require_confined_master_forks("--limit 16M", false);
}
END_TEST

START_TEST(a_master_may_also_close_its_descriptors_before_it_forks)
{
    if (!can_enter_namespaces())
        SKIP_TEST("needs root or user namespaces");
    require_confined_master_forks(text_of("--limit 16M --backing %s/heap", runtime_dir()), true);
}
END_TEST

START_TEST(a_raw_child_is_told_if_its_parent_is_halfway_through_detaching)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = stamped_new(heap, SIZE, 1);
    pid_t child = fork_raw();
    if (child == 0) {
        pause_until_continued();
        require_error(shm_flush(heap), -1, ESTALE);
        _exit(0);
    }
    holds_close(&heap->holds, &heap->heap);
    require_ok(shm_collect(heap));
    require(!is_live(heap, ref));
    continue_and_join(child);
}
END_TEST

static void *flush(void *heap)
{
    require_ok(shm_flush(heap));
    return NULL;
}

START_TEST(a_raw_childs_first_call_may_come_from_a_new_thread)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = stamped_new(heap, SIZE, 1);
    pid_t child = fork_raw();
    if (child == 0) {
        thread_join(thread_start(flush, heap));
        require_ok(shm_free(heap, stamped_alloc(heap, SIZE, 2)));
        require_ok(shm_release(heap, ref));
        _exit(0);
    }
    child_join(child);
}
END_TEST

int main(void)
{
    return RUN_TESTS("inherit", children_inherit_although_no_descriptor_is_free,
                     a_child_inherits_although_the_table_of_threads_is_full,
                     a_child_inherits_while_a_collection_is_under_way,
                     a_child_with_no_holds_yet_cannot_read_until_it_has_joined,
                     a_child_that_joins_too_late_is_told_and_cannot_read,
                     a_raw_child_is_told_if_a_new_object_has_taken_the_place_of_its_own,
                     a_raw_child_takes_the_holds_that_its_parent_has_kept,
                     a_raw_child_is_told_if_what_its_section_borrowed_may_be_gone,
                     only_live_holds_are_copied,
                     the_programs_fork_handlers_may_be_older_than_its_first_attach,
                     a_master_may_chroot_and_change_user_before_it_forks,
                     a_master_may_also_close_its_descriptors_before_it_forks,
                     a_raw_child_is_told_if_its_parent_is_halfway_through_detaching,
                     a_raw_childs_first_call_may_come_from_a_new_thread);
}

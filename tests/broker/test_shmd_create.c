/* SHM_ATTACH_CREATE, from hosts of every temper. */
#include <pthread.h>
#include <sys/wait.h>

#include "tests/broker/helpers.h"

enum { CREATORS = 6 };

START_TEST(create_finds_shmd_beside_the_program_and_leaves_no_child)
{
    setenv("PATH", "/nowhere", 1);
    leave_note(heap_attach(NULL, SHM_ATTACH_CREATE), "made");
    require_note("made");
    require_eq(waitpid(-1, NULL, WNOHANG), -1);
}
END_TEST

START_TEST(the_heap_outlives_its_creator_and_the_creators_group)
{
    pid_t creator;
    IN_CHILD (creator) {
        require_ok(setpgid(0, 0));
        leave_note(heap_attach(NULL, SHM_ATTACH_CREATE), "orphaned");
        kill(0, SIGKILL);
    }
    require_eq(child_wait(creator), KILLED_BY(SIGKILL));
    require_note("orphaned");
}
END_TEST

START_TEST(the_daemon_keeps_none_of_the_hosts_descriptors)
{
    int ends[2];
    require_ok(pipe(ends));
    heap_attach(NULL, SHM_ATTACH_CREATE);
    close(ends[1]);
    char byte = 0;
    require_eq(read(ends[0], &byte, 1), 0);
}
END_TEST

START_TEST(a_host_may_ignore_its_children_and_block_every_signal)
{
    sigset_t all;
    sigfillset(&all);
    require_ok(sigprocmask(SIG_BLOCK, &all, NULL));
    require(signal(SIGCHLD, SIG_IGN) != SIG_ERR);
    heap_attach(NULL, SHM_ATTACH_CREATE);
    require(signal(SIGCHLD, SIG_DFL) != SIG_ERR);
    run_ok("shmctl restart && shmctl stop");
}
END_TEST

START_TEST(racing_processes_all_get_one_heap)
{
    struct pipe_box ids = mailbox_new();
    pid_t creators[CREATORS];
    for (int i = 0; i < CREATORS; i++) {
        IN_CHILD (creators[i]) {
            mailbox_send(ids, shm_heap_id(heap_attach(NULL, SHM_ATTACH_CREATE)));
        }
    }
    uint64_t first = mailbox_receive(ids);
    for (int i = 1; i < CREATORS; i++)
        require_eq(mailbox_receive(ids), first);
    for (int i = 0; i < CREATORS; i++)
        child_join(creators[i]);
}
END_TEST

static void *create_heap(void *id)
{
    *(uint64_t *)id = shm_heap_id(heap_attach(NULL, SHM_ATTACH_CREATE));
    return NULL;
}

START_TEST(racing_threads_all_get_one_heap)
{
    pthread_t threads[CREATORS];
    uint64_t ids[CREATORS];
    for (int i = 0; i < CREATORS; i++)
        require_ok(pthread_create(&threads[i], NULL, create_heap, &ids[i]));
    for (int i = 0; i < CREATORS; i++) {
        require_ok(pthread_join(threads[i], NULL));
        require_eq(ids[i], ids[0]);
    }
}
END_TEST

START_TEST(create_after_a_crash_recovers_the_survivors_heap)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    shm_heap *survivor = heap_attach(NULL, 0);
    shmd_kill(keeper);
    require_eq(shm_heap_id(heap_attach(NULL, SHM_ATTACH_CREATE)), shm_heap_id(survivor));
}
END_TEST

START_TEST(a_failure_to_create_says_why)
{
    require_error(shm_attach(in_sandbox("no/such/directory"), SHM_ATTACH_CREATE), NULL, ENOENT);
    require_contains(shm_last_error(), "cannot make the runtime directory");
    setenv("SHM_SHMD", in_sandbox("absent"), 1);
    require_error(shm_attach(NULL, SHM_ATTACH_CREATE), NULL, ENOENT);
    require_contains(shm_last_error(), "$SHM_SHMD");
}
END_TEST

static shm_heap *create_with(struct shm_attach_options options)
{
    return shm_attach_with(NULL, SHM_ATTACH_CREATE, &options, sizeof options);
}

START_TEST(the_creator_chooses_the_limit)
{
    for (size_t mib = 24; mib <= 48; mib += 24) {
        shm_heap *heap = create_with((struct shm_attach_options){.limit_bytes = mib * MIB});
        require(heap);
        require_eq(stats_of(heap).limit_bytes, 24 * MIB);
    }
}
END_TEST

START_TEST(options_of_any_version_are_read_and_checked)
{
    require_error(create_with((struct shm_attach_options){.limit_bytes = 5}), NULL, ERANGE);
    require_error(create_with((struct shm_attach_options){.limit_bytes = 1025 * GIB}), NULL,
                  ERANGE);
    require_error(create_with((struct shm_attach_options){.idle_exit_ms = UINT64_MAX}), NULL,
                  ERANGE);
    struct {
        struct shm_attach_options known;
        uint64_t later;
    } options = {{8 * MIB, SHM_IDLE_EXIT_MAX_MS}, 1};
    const void *given = &options;
    require_error(shm_attach_with(NULL, SHM_ATTACH_CREATE, given, sizeof options), NULL, E2BIG);
    require_error(shm_attach_with(NULL, SHM_ATTACH_CREATE, given, 3), NULL, EINVAL);
    require(!exists(socket_path()));
    options.later = 0;
    require(shm_attach_with("later", SHM_ATTACH_CREATE, given, sizeof options));
    options.known.idle_exit_ms = UINT64_MAX;
    require(shm_attach_with("earlier", SHM_ATTACH_CREATE, given, sizeof(uint64_t)));
}
END_TEST

START_TEST(an_idle_broker_ends_but_not_while_it_has_any_client)
{
    const struct shm_attach_options options = {.limit_bytes = 8 * MIB, .idle_exit_ms = 1};
    static const char *const names[] = {"writer", "reader"};
    pid_t children[COUNT_OF(names)];
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        unsigned flags = SHM_ATTACH_CREATE | (i ? SHM_ATTACH_READONLY : 0);
        shm_heap *heap = shm_attach_with(names[i], flags, &options, sizeof options);
        require(heap);
        IN_CHILD (children[i]) {
            closefrom(0);
            sleep_until_killed();
        }
        require_ok(shm_detach(heap));
    }
    /* The other two have been without a request for longer than this one when it ends. */
    run_ok("shmd --limit 8M --idle-exit 0.3");
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        run_ok("shmctl --heap %s restart", names[i]);
        child_kill(children[i]);
    }
    WAIT_UNTIL(!*run_ok("ls -A %s", runtime_dir()));
}
END_TEST

int main(void)
{
    return RUN_TESTS("shmd create", create_finds_shmd_beside_the_program_and_leaves_no_child,
                     the_heap_outlives_its_creator_and_the_creators_group,
                     the_daemon_keeps_none_of_the_hosts_descriptors,
                     a_host_may_ignore_its_children_and_block_every_signal,
                     racing_processes_all_get_one_heap, racing_threads_all_get_one_heap,
                     create_after_a_crash_recovers_the_survivors_heap, a_failure_to_create_says_why,
                     the_creator_chooses_the_limit, options_of_any_version_are_read_and_checked,
                     an_idle_broker_ends_but_not_while_it_has_any_client);
}

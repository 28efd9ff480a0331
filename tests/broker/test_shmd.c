/* shmd's three forms, its options, and what can be wrong with a name. */
#include <limits.h>
#include <sys/stat.h>

#include "command/cgroup.h"
#include "heap/base/heap.h"
#include "tests/broker/helpers.h"

static void require_nothing_left(void)
{
    ck_assert_str_eq(run_ok("ls -A %s", runtime_dir()), "");
}

START_TEST(the_foreground_form_serves_until_a_signal_and_leaves_nothing)
{
    static const int signals[] = {SIGTERM, SIGINT};
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        pid_t keeper = shmd_start(NULL, "--limit 1.5GiB");
        pid_t broker = broker_pid(keeper);
        await_log("a limit of 1.5 GiB");
        require_ok(kill(keeper, signals[i]));
        child_join(keeper);
        require(!process_runs(broker));
        require_nothing_left();
    }
}
END_TEST

START_TEST(the_daemon_form_returns_when_clients_can_attach)
{
    /* `cat` ends only if the daemon has let go of the pipe. */
    ck_assert_str_eq(run_ok("shmd --daemon --limit 32M 2>&1 3>&1 | cat"), "");
    require_eq(stats_of(heap_attach(NULL, 0)).limit_bytes, 32 * MIB);
    require_contains(file_text(in_sandbox("default.sock.log")), "serving");
}
END_TEST

START_TEST(a_daemon_keeps_its_relative_paths_and_needs_no_standard_descriptors)
{
    run_ok("cd %s && shmd --daemon --heap ./here --backing file --limit 4M <&- >&- 2>&-",
           runtime_dir());
    setenv("SHM_HEAP", in_sandbox("here"), 1);
    leave_note_and_detach("relative");
    run_ok("shmctl restart");
    require_note("relative");
    require(exists(in_sandbox("file")));
}
END_TEST

START_TEST(a_command_gets_a_private_heap_and_gives_its_status)
{
    shmd_start(NULL, "--limit 8M");
    struct outcome outcome = run("shmd -- sh -c 'shmctl limit 16M && echo $SHM_HEAP; exit 7'");
    require_eq(outcome.status, 7);
    require_contains(outcome.out, in_sandbox("private-"));
    ck_assert_str_eq(outcome.err, "");
    require_eq(stats_of(heap_attach(NULL, 0)).limit_bytes, 8 * MIB);
    require(!strstr(run_ok("ls %s", runtime_dir()), "private-"));
}
END_TEST

START_TEST(a_command_that_cannot_run_or_is_killed_is_reported_as_a_shell_would)
{
    require_refusal("shmd -- /no-such-command", 127, "cannot run '/no-such-command'");
    require_refusal("shmd -- /", 126, "cannot run '/'");
    require_eq(run("shmd -- sh -c 'kill -TERM $$'").status, KILLED_BY(SIGTERM));
    require_eq(run("shmd -- sh -c 'kill -TERM $PPID; exec sleep 100'").status, KILLED_BY(SIGTERM));
    require_eq(run("shmd -- sh -c 'shmctl stop && exit 5'").status, 5);
    require_nothing_left();
}
END_TEST

START_TEST(a_command_inherits_only_what_shmd_was_given)
{
    static const char *const probes[] = {"grep ^SigBlk /proc/self/status", "ls /proc/self/fd 5>&1"};
    for (size_t i = 0; i < COUNT_OF(probes); i++)
        ck_assert_str_eq(run_ok("shmd -- %s", probes[i]), run_ok("%s", probes[i]));
}
END_TEST

START_TEST(a_private_heap_ends_with_a_killed_keeper)
{
    pid_t keeper = shmd_launch("-- sh -c 'echo started; exec sleep 100'");
    await_log("started");
    child_kill(keeper);
    WAIT_UNTIL(!*run_ok("ls -A %s", runtime_dir()));
}
END_TEST

START_TEST(the_default_limit_is_half_of_the_memory)
{
    uint64_t ram = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t half = min_u64(ram, cgroup_memory_limit(CGROUP_MEMBERSHIP, CGROUP_MOUNT)) / 2;
    shmd_start(NULL, "");
    require_eq(stats_of(heap_attach(NULL, 0)).limit_bytes / MIB, min_u64(half, MAX_CAPACITY) / MIB);
}
END_TEST

START_TEST(a_cgroup_sets_the_default_limit_and_a_higher_one_is_warned_of)
{
    if (!mount_private_tmpfs(CGROUP_MOUNT, "size=1m"))
        SKIP_TEST("needs the right to mount");
    run_ok("cd " CGROUP_MOUNT " && mkdir memory && echo %zu | tee memory.max "
           "memory/memory.limit_in_bytes",
           200 * MIB);
    shmd_start(NULL, "");
    require_eq(stats_of(heap_attach(NULL, 0)).limit_bytes, 100 * MIB);
    require(!strstr(shmd_log(), "warning"));
    require_refusal("shmd --limit 1G -- true", 0, "1 GiB is above this cgroup's 200 MiB");
    require_refusal("shmctl limit 1G", 0, "1 GiB is above this cgroup's 200 MiB");
}
END_TEST

START_TEST(tuning_options_reach_the_heap)
{
    shmd_start(NULL, "--limit 8M --capacity 64M --gc-percent 50 --no-huge-pages");
    shm_heap *heap = heap_attach(NULL, 0);
    const struct heap_header *header = (const void *)((const char *)shm_ptr(heap, 1) - 1);
    require_eq(header->gc.percent, 50);
    require_eq(header->huge_page_limit, 0);
    require_ok(shm_set_limit(heap, 64 * MIB));
    require_error(shm_set_limit(heap, 65 * MIB), -1, ERANGE);
}
END_TEST

START_TEST(wrong_usage_is_named_and_exits_with_2)
{
    static const char *const cases[][2] = {
        {"--limit 12Q", "'12Q' is not a size; write one such as 512M"},
        {"--limit 512", "'512' is 512 B; give a size from 1 MiB to 1 TiB"},
        {"--limit 2T", "from 1 MiB to 1 TiB"},
        {"--limit", "--limit needs a value"},
        {"--limit 2G --capacity 1G", "raise --capacity"},
        {"--gc-percent lots", "takes a number"},
        {"--huge-pages sometimes", "takes auto, always or never"},
        {"--allow-user no-such-user", "there is no user 'no-such-user'"},
        {"--allow-group 0:rx", "write ':ro' or ':rw'"},
        {"--idle-exit 0", "seconds from 0.001"},
        {"--idle-exit nan", "seconds from 0.001"},
        {"--idle-exit 5m", "seconds from 0.001"},
        {"--idle-exit 5 -- true", "exclude each other"},
        {"--frobnicate", "unknown option '--frobnicate'"},
        {"stop", "unexpected 'stop'"},
        {"--", "give a command"},
        {"--daemon -- true", "exclude each other"},
        {"--limit \"$(printf '\\033[2J')\"", "'?[2J' is not a size"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        require_refusal(text_of("shmd %s", cases[i][0]), 2, cases[i][1]);
    require_contains(run_ok("shmd --help"), "--heap NAME");
    require_contains(run_ok("shmd --version"), "shmd " SHM_VERSION);
    require_nothing_left();
}
END_TEST

START_TEST(with_no_broker_the_error_says_to_start_one)
{
    require_error(shm_attach(NULL, 0), NULL, ENOENT);
    require_contains(shm_last_error(), "start shmd");
    require_refusal("shmctl trim", 1, "no broker serves the heap 'default'");
    require_refusal("shmctl stop", 1, "no broker serves the heap 'default'");
}
END_TEST

START_TEST(a_stale_socket_is_named_and_then_replaced)
{
    close(bound_socket(socket_path(), SOCK_SEQPACKET));
    require_error(shm_attach(NULL, 0), NULL, ENOENT);
    require_contains(shm_last_error(), "stale");
    shmd_kill(shmd_start(NULL, "--limit 8M"));
    run_ok("shmd --daemon --limit 16M");
    require_eq(stats_of(heap_attach(NULL, 0)).limit_bytes, 16 * MIB);
}
END_TEST

START_TEST(what_is_in_the_sockets_place_is_left_alone)
{
    run_ok("echo precious > %s", socket_path());
    require_refusal("shmd", 1, "is not a socket");
    ck_assert_str_eq(file_text(socket_path()), "precious\n");
    require_ok(unlink(socket_path()));
    require_ok(listen(bound_socket(socket_path(), SOCK_STREAM), 1));
    require_refusal("shmd", 1, "another program listens");
    require(exists(socket_path()));
}
END_TEST

START_TEST(a_second_broker_on_a_name_is_refused)
{
    leave_note(heap_start("8M"), "first");
    require_refusal("shmd", 1, "another shmd already serves the heap 'default'");
    require_refusal("shmd --daemon --new-heap", 1, "shmctl stop");
    require_note("first");
}
END_TEST

START_TEST(of_brokers_started_at_once_exactly_one_serves)
{
    enum { RIVALS = 6, ROUNDS = 5 };
    for (int round = 0; round < ROUNDS; round++) {
        pid_t rivals[RIVALS];
        for (int i = 0; i < RIVALS; i++)
            rivals[i] = shmd_launch("--daemon --limit 8M");
        int winners = 0;
        for (int i = 0; i < RIVALS; i++)
            winners += child_wait(rivals[i]) == 0;
        require_eq(winners, 1);
        run_ok("shmctl stop");
        require_nothing_left();
    }
}
END_TEST

/* Makes directories, and returns a path of `length` bytes whose last part has over 107. */
static const char *path_of_length(size_t length)
{
    const char *path = runtime_dir();
    while (length - strlen(path) > 240) {
        path = text_of("%s/%0120d", path, 0);
        require(mkdir(path, S_IRWXU) == 0 || errno == EEXIST);
    }
    return text_of("%s/%0*d", path, (int)(length - strlen(path) - 1), 1);
}

START_TEST(a_socket_path_may_be_as_long_as_any_path)
{
    static const size_t lengths[] = {107, 108, 300, PATH_MAX - 1};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        const char *path = path_of_length(lengths[i]);
        setenv("SHM_HEAP", path, 1);
        require_error(shm_attach(NULL, 0), NULL, ENOENT);
        require_contains(shm_last_error(), "start shmd");
        shm_heap *heap = heap_attach(NULL, SHM_ATTACH_CREATE);
        require(strcmp(shm_heap_path(heap), path) == 0);
        leave_note(heap, "far away");
        require_refusal("shmd", 1, "another shmd already serves");
        run_ok("shmctl restart && shmstat --check && shmctl stop && shmstat --check");
        shmd_kill(shmd_start(NULL, ""));
        pid_t keeper = shmd_start(NULL, "");
        require_ok(shm_reconnect(heap));
        require_note("far away");
        require_ok(shm_detach(heap));
        shmd_stop(keeper);
        ck_assert_str_eq(run_ok("find %s ! -type d", runtime_dir()), "");
    }
}
END_TEST

START_TEST(a_path_that_no_file_can_have_is_refused)
{
    require_error(shm_attach(path_of_length(PATH_MAX), 0), NULL, ENAMETOOLONG);
    require_refusal(text_of("shmd --heap %0243d", 0), 1, "its last part 247");
    run_ok("shmd --limit 4M --heap %0242d -- shmstat", 0);
    require_error(shm_attach(text_of("%09000d", 0), SHM_ATTACH_CREATE), NULL, ENAMETOOLONG);
    require_contains(shm_last_error(), "shorter heap name");
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "shmd", the_foreground_form_serves_until_a_signal_and_leaves_nothing,
        the_daemon_form_returns_when_clients_can_attach,
        a_daemon_keeps_its_relative_paths_and_needs_no_standard_descriptors,
        a_command_gets_a_private_heap_and_gives_its_status,
        a_command_that_cannot_run_or_is_killed_is_reported_as_a_shell_would,
        a_command_inherits_only_what_shmd_was_given, a_private_heap_ends_with_a_killed_keeper,
        the_default_limit_is_half_of_the_memory,
        a_cgroup_sets_the_default_limit_and_a_higher_one_is_warned_of,
        tuning_options_reach_the_heap, wrong_usage_is_named_and_exits_with_2,
        with_no_broker_the_error_says_to_start_one, a_stale_socket_is_named_and_then_replaced,
        what_is_in_the_sockets_place_is_left_alone, a_second_broker_on_a_name_is_refused,
        of_brokers_started_at_once_exactly_one_serves, a_socket_path_may_be_as_long_as_any_path,
        a_path_that_no_file_can_have_is_refused);
}

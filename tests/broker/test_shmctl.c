/* shmctl's commands, each of which is done by the time it returns. */
#include <sys/stat.h>

#include "tests/broker/helpers.h"

START_TEST(stop_ends_shmd_and_leaves_clients_their_heap)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    pid_t broker = broker_pid(keeper);
    shm_heap *heap = heap_attach(NULL, 0);
    run_ok("shmctl stop");
    require(!process_runs(broker));
    require(!exists(socket_path()));
    child_join(keeper);
    leave_note(heap, "written after the stop");
    run_ok("shmd --daemon");
    require_note("written after the stop");
}
END_TEST

START_TEST(stop_discards_a_heap_with_no_client)
{
    shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("doomed");
    run_ok("shmctl stop && shmd --daemon");
    require_error(shm_root_get(heap_attach(NULL, 0), "note"), 0, ENOENT);
}
END_TEST

/* Starts shmd from a copy that the test can replace. */
static pid_t start_installed(void)
{
    run_ok("cp %s/bin/shmd %s", build_dir(), runtime_dir());
    setenv("PATH", text_of("%s:%s", runtime_dir(), getenv("PATH")), 1);
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("kept");
    return keeper;
}

static ino_t inode_of(const char *path)
{
    struct stat status;
    require_ok(stat(path, &status));
    return status.st_ino;
}

static ino_t program_of_broker(pid_t keeper)
{
    require_note("kept");
    return inode_of(text_of("/proc/%d/exe", (int)broker_pid(keeper)));
}

START_TEST(restart_runs_the_binary_on_disk_over_the_same_heap)
{
    pid_t keeper = start_installed();
    run_ok("cd %s && cp shmd new && mv new shmd", runtime_dir());
    ino_t installed = inode_of(in_sandbox("shmd"));
    require(program_of_broker(keeper) != installed);
    run_ok("shmctl limit 16M && shmctl restart");
    require_eq(program_of_broker(keeper), installed);
    require_eq(stats_of(heap_attach(NULL, 0)).limit_bytes, 16 * MIB);

    require_ok(unlink(in_sandbox("shmd")));
    require_ok(kill(broker_pid(keeper), SIGKILL));
    await_log("the broker died");
    require_eq(program_of_broker(keeper), installed);
}
END_TEST

START_TEST(a_restart_into_a_broken_binary_loses_nothing)
{
    pid_t keeper = start_installed();
    ino_t original = program_of_broker(keeper);
    require_ok(unlink(in_sandbox("shmd")));
    require_refusal("shmctl restart", 1, "the old broker keeps serving");
    run_ok("cd %s && printf '#!/bin/sh\\nexit 3\\n' > shmd && chmod +x shmd", runtime_dir());
    require_refusal("shmctl restart", 1, "the previous program serves again");
    require_eq(program_of_broker(keeper), original);
}
END_TEST

START_TEST(trim_returns_free_pages)
{
    shm_heap *heap = heap_start("128M");
    shm_ref object = require_ref(shm_alloc(heap, 64 * MIB));
    memset(shm_ptr(heap, object), 1, 64 * MIB);
    require_le(64 * MIB, stats_of(heap).resident_bytes);
    require_ok(shm_free(heap, object));
    run_ok("shmctl trim");
    require_le(stats_of(heap).resident_bytes, 2 * MIB);
}
END_TEST

START_TEST(gc_frees_what_is_unreachable)
{
    shm_heap *heap = heap_start("8M");
    require_ref(shm_new(heap, 100, 0));
    require_ok(shm_release(heap, require_ref(shm_new(heap, 100, 0))));
    run_ok("shmctl gc");
    require_eq(stats_of(heap).live_objects, 1);
}
END_TEST

START_TEST(limit_raises_and_lowers_but_not_below_what_is_in_use)
{
    shmd_start("named", "--limit 8M");
    shm_heap *heap = heap_attach("named", 0);
    require_error(shm_alloc(heap, 16 * MIB), 0, ENOMEM);
    run_ok("shmctl limit 0.5GiB --heap named");
    require_ref(shm_alloc(heap, 16 * MIB));
    require_refusal("shmctl --heap named limit 4M", 1, "in use");
    require_eq(stats_of(heap).limit_bytes, 512 * MIB);
}
END_TEST

START_TEST(wrong_usage_exits_with_2_before_any_broker_is_asked)
{
    require_refusal("shmctl", 2, "give a command");
    require_refusal("shmctl reboot", 2, "unknown command 'reboot'");
    require_refusal("shmctl limit", 2, "needs a size");
    require_refusal("shmctl limit 1Gx", 2, "'1Gx' is not a size");
    require_refusal("shmctl stop cache", 2, "unexpected 'cache'");
    require_refusal("shmctl --help > /dev/full", 1, "cannot write");
    require_contains(run_ok("shmctl --version"), "shmctl " SHM_VERSION);
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "shmctl", stop_ends_shmd_and_leaves_clients_their_heap, stop_discards_a_heap_with_no_client,
        restart_runs_the_binary_on_disk_over_the_same_heap,
        a_restart_into_a_broken_binary_loses_nothing, trim_returns_free_pages,
        gc_frees_what_is_unreachable, limit_raises_and_lowers_but_not_below_what_is_in_use,
        wrong_usage_exits_with_2_before_any_broker_is_asked);
}

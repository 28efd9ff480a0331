/* A stop reports success only once the backing file is on the disk. The tests stand in for the disk
 * with a seccomp filter that hands each fdatasync to them. */
#include <fcntl.h>
#include <seccomp.h>

#include "heap/base/heap.h"
#include "tests/broker/helpers.h"

static const char *file(void)
{
    return in_sandbox("heap.file");
}

static bool is_marked_clean(void)
{
    uint32_t clean = 0;
    int fd = open(file(), O_RDONLY | O_CLOEXEC);
    require_eq(pread(fd, &clean, sizeof clean, offsetof(struct heap_header, clean)), sizeof clean);
    close(fd);
    return clean == 1;
}

/* Makes the file, and then applies `action` to every fdatasync of this process's descendants. */
static scmp_filter_ctx make_file_and_intercept(uint32_t action)
{
    run_ok("shmd --limit 4M --backing %s -- true", file());
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    require_ok(seccomp_rule_add(filter, action, SCMP_SYS(fdatasync), 0));
    require_ok(seccomp_load(filter));
    return filter;
}

static void break_the_disk(void)
{
    seccomp_release(make_file_and_intercept(SCMP_ACT_ERRNO(EIO)));
}

static pid_t start_backed(void)
{
    return shmd_start(NULL, text_of("--backing %s", file()));
}

START_TEST(a_failed_sync_fails_shmd_and_shmctl_stop)
{
    break_the_disk();
    pid_t keeper = start_backed();
    require_refusal("shmctl stop", 1, "was not written out");
    require_eq(child_wait(keeper), 1);
    require_contains(shmd_log(), "Input/output error");
    require(!is_marked_clean());

    keeper = start_backed();
    require_ok(kill(keeper, SIGTERM));
    require_eq(child_wait(keeper), 1);
}
END_TEST

START_TEST(a_failed_sync_fails_a_command_that_succeeded)
{
    break_the_disk();
    require_refusal(text_of("shmd --backing %s -- true", file()), 1, "was not written out");
    require_refusal(text_of("shmd --backing %s -- sh -c 'exit 7'", file()), 7, "not written out");
}
END_TEST

START_TEST(a_daemon_keeps_the_log_of_a_failed_sync)
{
    break_the_disk();
    run_ok("shmd --daemon --backing %s", file());
    require_refusal("shmctl stop", 1, "was not written out");
    require_contains(file_text(in_sandbox("default.sock.log")), "Input/output error");
}
END_TEST

START_TEST(a_broker_with_no_keeper_reports_a_failed_sync)
{
    break_the_disk();
    child_kill(start_backed());
    require_refusal("shmctl stop", 1, "was not written out");
}
END_TEST

/* A stop whose fdatasync has begun, and waits for the test. */
struct slow_stop {
    pid_t keeper, shmctl;
    int disk;
    struct seccomp_notif *call;
    struct seccomp_notif_resp *answer;
};

/* Unlike a real sync, one that waits here can be interrupted, as the end of the broker's io_uring
 * does to it. The call is then withdrawn, and made again. */
static void await_sync(const struct slow_stop *stop)
{
    do
        memset(stop->call, 0, sizeof *stop->call);
    while (seccomp_notify_receive(stop->disk, stop->call) != 0 && errno == ENOENT);
    require(stop->call->pid != 0);
}

static void finish_sync(const struct slow_stop *stop)
{
    for (;; await_sync(stop)) {
        stop->answer->id = stop->call->id;
        if (seccomp_notify_respond(stop->disk, stop->answer) == 0)
            return;
        require_eq(errno, ENOENT);
    }
}

static struct slow_stop begin_slow_stop(void)
{
    scmp_filter_ctx filter = make_file_and_intercept(SCMP_ACT_NOTIFY);
    struct slow_stop stop = {.disk = seccomp_notify_fd(filter), .keeper = start_backed()};
    seccomp_release(filter);
    stop.shmctl = run_in_background("shmctl stop", in_sandbox("shmctl.log"));
    require_ok(seccomp_notify_alloc(&stop.call, &stop.answer));
    await_sync(&stop);
    return stop;
}

/* Whether a process has gone to sleep in a poll that has no timeout. */
static bool waits_for_ever(pid_t pid)
{
    enum { TIMEOUT_FIELD = 3 };
    char *call = text_of("%s", file_text(text_of("/proc/%d/syscall", (int)pid)));
    for (int field = 0; field < TIMEOUT_FIELD; field++)
        strsep(&call, " ");
    const char *timeout = strsep(&call, " ");
    /* poll takes -1, and ppoll, which some processors have in its place, takes NULL. */
    return timeout && (strcmp(timeout, "0x0") == 0 || strncmp(timeout, "0xffffffff", 10) == 0);
}

START_TEST(the_keeper_sets_no_limit_on_a_sync)
{
    if (seccomp_api_get() < 5)
        SKIP_TEST("needs seccomp notifications");
    struct slow_stop stop = begin_slow_stop();
    WAIT_UNTIL(waits_for_ever(stop.keeper));
    require(process_runs(stop.shmctl) && !is_marked_clean());
    finish_sync(&stop);
    seccomp_notify_free(stop.call, stop.answer);
    child_join(stop.shmctl);
    child_join(stop.keeper);
    require(is_marked_clean());
}
END_TEST

START_TEST(a_broker_killed_in_its_sync_fails_the_stop)
{
    if (seccomp_api_get() < 5)
        SKIP_TEST("needs seccomp notifications");
    struct slow_stop stop = begin_slow_stop();
    require_ok(kill(broker_pid(stop.keeper), SIGKILL));
    seccomp_notify_free(stop.call, stop.answer);
    require_eq(child_wait(stop.shmctl), 1);
    require_eq(child_wait(stop.keeper), 1);
    require_contains(shmd_log(), "because the broker died");
    require(!is_marked_clean());
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "shmd stop", a_failed_sync_fails_shmd_and_shmctl_stop,
        a_failed_sync_fails_a_command_that_succeeded, a_daemon_keeps_the_log_of_a_failed_sync,
        a_broker_with_no_keeper_reports_a_failed_sync, the_keeper_sets_no_limit_on_a_sync,
        a_broker_killed_in_its_sync_fails_the_stop);
}

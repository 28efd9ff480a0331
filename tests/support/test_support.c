/* The test support itself: a failure must never pass unnoticed. */
#include "tests/support/support.h"

#include <sys/syscall.h>
#include <time.h>

START_TEST(a_command_gives_its_status_and_both_outputs)
{
    struct outcome outcome = run("echo %s; echo two >&2; exit 3", "one");
    require_eq(outcome.status, 3);
    ck_assert_str_eq(outcome.out, "one\n");
    ck_assert_str_eq(outcome.err, "two\n");
}
END_TEST

START_TEST(a_stream_repeats_and_differs_from_another)
{
    struct random first = random_stream(1);
    struct random same = random_stream(1);
    struct random other = random_stream(2);
    uint64_t drawn = random_next(&first);
    require(drawn == random_next(&same));
    require(drawn != random_next(&other));
}
END_TEST

static time_t skipped_seconds;

/* It takes the place of libc's, also for Check. */
int clock_gettime(clockid_t clock, struct timespec *now) /* NOLINT(readability-inconsistent-*) */
{
    int status = (int)syscall(SYS_clock_gettime, clock, now);
    now->tv_sec += skipped_seconds;
    return status;
}

START_TEST(a_test_may_last_for_an_hour)
{
    int64_t began = now_ms();
    skipped_seconds = 3600;
    require_le(skipped_seconds * 1000, now_ms() - began);
}
END_TEST

/* Leaves a daemon behind, after failing in a child that no one joins. */
START_TEST(misbehave)
{
    pid_t child;
    IN_CHILD (child) {
        setsid();
        sleep_until_killed();
    }
    (void)dprintf(STDERR_FILENO, "%d", child);
    WAIT_UNTIL(getsid(child) == child);
    IN_CHILD (child) {
        closefrom(0);
        require_eq(1 + 1, 3);
    }
    while (process_runs(child))
        sleep_ms(1);
}
END_TEST

START_TEST(a_failure_in_a_child_is_reported_and_no_daemon_is_left)
{
    struct outcome outcome = run("SHM_TEST_SEED=42 /proc/%d/exe misbehave", getpid());
    require_eq(outcome.status, EXIT_FAILURE);
    require_contains(outcome.out, "(in a child): not true: 1 + 1 == 3");
    require_contains(outcome.out, "SHM_TEST_SEED=42");
    pid_t daemon = (pid_t)strtol(outcome.err, NULL, 0);
    require(daemon > 0 && !process_runs(daemon));
}
END_TEST

int main(int argc, char **argv)
{
    if (argc > 1)
        return RUN_TESTS(argv[1], misbehave);
    return RUN_TESTS("support", a_command_gives_its_status_and_both_outputs,
                     a_stream_repeats_and_differs_from_another, a_test_may_last_for_an_hour,
                     a_failure_in_a_child_is_reported_and_no_daemon_is_left);
}

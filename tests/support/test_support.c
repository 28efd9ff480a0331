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

START_TEST(do_nothing_much)
{
    require(runtime_dir());
}
END_TEST

START_TEST(lack_something)
{
    SKIP_TEST("needs a unicorn");
}
END_TEST

static int run_samples(void)
{
    Suite *suite = suite_create("samples");
    TCase *tests = add_case(suite, "samples");
    tcase_add_test(tests, misbehave);
    tcase_add_loop_test(tests, do_nothing_much, 0, 2);
    tcase_add_test(tests, lack_something);
    return run_suite(suite);
}

/* Runs this program on the three tests above, with no other settings than these. */
static struct outcome run_samples_with(const char *settings)
{
    return run("env -i %s /proc/%d/exe samples", settings, getpid());
}

START_TEST(a_skip_is_reported_and_is_no_pass)
{
    struct outcome outcome = run_samples_with("SHM_TEST_ONLY=thing");
    require_eq(outcome.status, 0);
    require_contains(outcome.out, ": 2 passed, 1 skipped, 0 failed");
    require_contains(outcome.err, "skipped lack_something " __FILE__ ":");
    require_contains(outcome.err, ": needs a unicorn\n");
}
END_TEST

/* Gives CI's verdict on what a command prints, if it has one line in its list of skips. */
static int check_skips(const char *command, const char *allowed, const char *stage)
{
    const char *list = text_of("%s/allowed", runtime_dir());
    run_ok("echo '%s' >%s", allowed, list);
    return run("%s 2>&1 | '%s/.ci/check-skips' %s %s", command, source_dir(), list, stage).status;
}

START_TEST(ci_fails_on_a_skip_that_is_not_listed_for_the_stage)
{
    const char *ours = text_of("env -i SHM_TEST_ONLY=lack /proc/%d/exe samples", getpid());
    require_eq(check_skips(ours, "one,two " __FILE__ " needs a unicorn", "two"), 0);
    require_eq(check_skips(ours, "one,two " __FILE__ " needs a unicorn", "three"), 1);
    require_eq(check_skips(ours, "one,two " __FILE__ " needs a horse", "two"), 1);
    require_eq(check_skips(ours, "one,two other.c needs a unicorn", "two"), 1);

    const char *pytests = "echo 'SKIPPED [2] test_it.py:7: too slow: wait'";
    require_eq(check_skips(pytests, "one test_it.py too slow: wait", "one"), 0);
    require_eq(check_skips(pytests, "one test_it.py too slow: wait", "two"), 1);
}
END_TEST

START_TEST(a_run_of_no_test_fails)
{
    const char *settings[] = {"SHM_TEST_ONLY=absent", "CK_RUN_CASE=absent", "CK_RUN_SUITE=absent"};
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        struct outcome outcome = run_samples_with(settings[i]);
        require_eq(outcome.status, EXIT_FAILURE);
        require_contains(outcome.out, "No test ran");
    }
}
END_TEST

START_TEST(times_are_printed_on_request)
{
    ck_assert_str_eq(run_samples_with("SHM_TEST_ONLY=nothing").err, "");
    require_contains(run_samples_with("SHM_TEST_ONLY=nothing SHM_TEST_TIMES=1").err,
                     "s of CPU: test do_nothing_much\n");
}
END_TEST

START_TEST(a_failure_in_a_child_is_reported_and_no_daemon_is_left)
{
    struct outcome outcome = run_samples_with("SHM_TEST_SEED=42 SHM_TEST_ONLY=misbehave");
    require_eq(outcome.status, EXIT_FAILURE);
    require_contains(outcome.out, "(in a child): not true: 1 + 1 == 3");
    require_contains(outcome.out, "SHM_TEST_SEED=42");
    pid_t daemon = (pid_t)strtol(outcome.err, NULL, 0);
    require(daemon > 0 && !process_runs(daemon));
}
END_TEST

int main(int argc, char **argv)
{
    if (argc > 1 && strcmp(argv[1], "samples") == 0)
        return run_samples();
    return RUN_TESTS("support", a_command_gives_its_status_and_both_outputs,
                     a_stream_repeats_and_differs_from_another, a_test_may_last_for_an_hour,
                     a_skip_is_reported_and_is_no_pass, a_run_of_no_test_fails,
                     ci_fails_on_a_skip_that_is_not_listed_for_the_stage,
                     times_are_printed_on_request,
                     a_failure_in_a_child_is_reported_and_no_daemon_is_left);
}

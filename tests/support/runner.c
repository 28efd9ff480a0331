/* Check kills a test's process group when the test ends, but a daemon leaves the group. So the
 * program's first process only supervises: as a subreaper it inherits every orphan, and when Check
 * is done, or on a signal, it kills its remaining children and removes the sandbox. */
#include "tests/support/runner.h"

#include "tests/support/process.h"
#include "tests/support/random.h"
#include "tests/support/require.h"
#include "tests/support/sandbox.h"
#include "tests/support/wait.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/times.h>
#include <sys/wait.h>
#include <unistd.h>

#undef _tcase_add_test

/* Only a hang should reach these, even under a sanitizer on a loaded machine. */
enum { TIMEOUT_SECONDS = 180, SOAK_TIMEOUT_SECONDS = 4 * 3600 };

enum { MS_PER_SECOND = 1000 };

static bool tests_are_forked;
static int *skips; /* shared with the tests' processes */
static int64_t test_began_ms;

static bool is_asked_for(const char *variable)
{
    const char *value = getenv(variable);
    return value && strcmp(value, "1") == 0;
}

bool soaking(void)
{
    return is_asked_for("SHM_SOAK");
}

/* .ci/check-skips reads this line. */
void note_skipped(const char *file, int line, const char *reason)
{
    (void)fprintf(stderr, "skipped %s %s:%d: %s\n", tcase_name(), file, line, reason);
    ++*skips;
}

/* Of this process, and of the descendants that have been waited for. */
static double processor_seconds(void)
{
    struct tms used;
    times(&used);
    return (double)(used.tms_utime + used.tms_stime + used.tms_cutime + used.tms_cstime) /
           (double)sysconf(_SC_CLK_TCK);
}

static void report_time(const char *kind, const char *name, int64_t began_ms)
{
    if (is_asked_for("SHM_TEST_TIMES"))
        (void)fprintf(stderr, "%7.2f s elapsed, %6.2f s of CPU: %s %s\n",
                      (double)(now_ms() - began_ms) / MS_PER_SECOND, processor_seconds(), kind,
                      name);
}

static void begin_test(void)
{
    test_began_ms = now_ms();
    require_begin();
    sandbox_enter();
}

/* Check would go on to report the test's duration, and fails a test if that overflows an int of
 * microseconds, after 35 minutes. So a test that has a process of its own ends it here. */
static void end_test(void)
{
    require_no_child_failed();
    report_time("test", tcase_name(), test_began_ms);
    if (tests_are_forked)
        exit(EXIT_SUCCESS);
}

void add_if_selected(TCase *tests, const TTest *test, int signal, int status, int first, int end)
{
    const char *only = getenv("SHM_TEST_ONLY");
    if (!only || strstr(test->name, only))
        _tcase_add_test(tests, test, signal, status, first, end);
}

TCase *add_case(Suite *suite, const char *name)
{
    TCase *tests = tcase_create(name);
    tcase_set_timeout(tests, soaking() ? SOAK_TIMEOUT_SECONDS : TIMEOUT_SECONDS);
    tcase_add_checked_fixture(tests, begin_test, end_test);
    suite_add_tcase(suite, tests);
    return tests;
}

static int run_check(Suite *suite)
{
    SRunner *runner = srunner_create(suite);
    tests_are_forked = srunner_fork_status(runner) == CK_FORK;
    skips = shared_memory(sizeof *skips);
    /* Check's own summary would count a skip as a pass. */
    srunner_run_all(runner, getenv("CK_VERBOSITY") ? CK_ENV : CK_SILENT);
    int ran = srunner_ntests_run(runner);
    int failed = srunner_ntests_failed(runner);
    if (failed && !getenv("CK_VERBOSITY"))
        srunner_print(runner, CK_NORMAL);
    srunner_free(runner);
    printf("%s: %d passed, %d skipped, %d failed\n", program_invocation_short_name,
           ran - failed - *skips, *skips, failed);
    if (ran == 0)
        printf("No test ran. Check SHM_TEST_ONLY, CK_RUN_CASE and CK_RUN_SUITE.\n");
    if (failed)
        printf("To repeat this run, set SHM_TEST_SEED=%llu\n", (unsigned long long)test_seed());
    return failed || ran == 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* Reaps orphans until `checker` ends or another of `signals` than SIGCHLD arrives. */
static int supervise(pid_t checker, const sigset_t *signals)
{
    for (;;) {
        int received = sigwaitinfo(signals, NULL);
        if (received > 0 && received != SIGCHLD)
            return EXIT_FAILURE;
        int status;
        for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;)
            if (ended == checker)
                return status == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
    }
}

static void kill_descendants(void)
{
    for (pid_t child; (child = child_of(getpid())) != 0;) {
        kill(child, SIGKILL);
        waitpid(child, NULL, 0);
    }
}

int run_suite(Suite *suite)
{
    int64_t began_ms = now_ms();
    sigset_t signals;
    sigset_t original;
    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    sigaddset(&signals, SIGHUP);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, &original);
    require_ok(prctl(PR_SET_CHILD_SUBREAPER, 1));
    sandbox_create();
    test_seed();

    pid_t checker = fork_child();
    if (checker == 0) {
        prctl(PR_SET_PDEATHSIG, SIGTERM);
        sigprocmask(SIG_SETMASK, &original, NULL);
        exit(run_check(suite));
    }
    int status = supervise(checker, &signals);
    kill_descendants();
    sandbox_remove();
    report_time("program", program_invocation_short_name, began_ms);
    srunner_free(srunner_create(suite));
    return status;
}

int run_tests(const char *name, const TTest *const *tests)
{
    Suite *suite = suite_create(name);
    TCase *all = add_case(suite, name);
    for (; *tests; tests++)
        add_if_selected(all, *tests, 0, 0, 0, 1);
    return run_suite(suite);
}

/* Check kills a test's process group when the test ends, but a daemon leaves the group. So the
 * program's first process only supervises: as a subreaper it inherits every orphan, and when Check
 * is done, or on a signal, it kills its remaining children and removes the sandbox. */
#include "tests/support/runner.h"

#include "tests/support/process.h"
#include "tests/support/random.h"
#include "tests/support/require.h"
#include "tests/support/sandbox.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

/* Only a hang should reach these, even under a sanitizer on a loaded machine. */
enum { TIMEOUT_SECONDS = 180, SOAK_TIMEOUT_SECONDS = 4 * 3600 };

static bool tests_are_forked;

bool soaking(void)
{
    const char *value = getenv("SHM_SOAK");
    return value && strcmp(value, "1") == 0;
}

void note_skipped(const char *reason)
{
    (void)fprintf(stderr, "skipped %s: %s\n", tcase_name(), reason);
}

static void begin_test(void)
{
    require_begin();
    sandbox_enter();
}

/* Check would go on to report the test's duration, and fails a test if that overflows an int of
 * microseconds, after 35 minutes. So a test that has a process of its own ends it here. */
static void end_test(void)
{
    require_no_child_failed();
    if (tests_are_forked)
        exit(EXIT_SUCCESS);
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
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    if (failed)
        printf("To repeat this run, set SHM_TEST_SEED=%llu\n", (unsigned long long)test_seed());
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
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
    srunner_free(srunner_create(suite));
    return status;
}

int run_tests(const char *name, const TTest *const *tests)
{
    const char *only = getenv("SHM_TEST_ONLY");
    Suite *suite = suite_create(name);
    TCase *all = add_case(suite, name);
    for (; *tests; tests++)
        if (!only || strstr((*tests)->name, only))
            tcase_add_test(all, *tests);
    return run_suite(suite);
}

/* Runs a program's tests under a supervisor that outlives them and cleans up. */
#ifndef TESTS_SUPPORT_RUNNER_H
#define TESTS_SUPPORT_RUNNER_H

#include <check.h>
#include <stdbool.h>

/* Runs the listed tests and gives main's exit status. $SHM_TEST_ONLY keeps those whose names
 * contain it. */
#define RUN_TESTS(name, ...) run_tests(name, (const TTest *const[]){__VA_ARGS__, NULL})
int run_tests(const char *name, const TTest *const *tests);

/* For loop tests and the like: add a case with the usual sandbox and timeout, fill it, and run. */
TCase *add_case(Suite *suite, const char *name);
int run_suite(Suite *suite);

/* Whether SHM_SOAK=1 asks for the long form of the tests. */
bool soaking(void);

/* Ends the test early, saying what this machine or user lacks. */
#define SKIP_TEST(reason)                                                                          \
    do {                                                                                           \
        note_skipped(reason);                                                                      \
        return;                                                                                    \
    } while (0)
void note_skipped(const char *reason);

#endif

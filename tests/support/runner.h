/* Runs a program's tests under a supervisor that outlives them and cleans up. SHM_TEST_ONLY=WORD
 * keeps the tests whose names contain the word, and a run that is left with none fails.
 * SHM_TEST_TIMES=1 prints how long each test took. */
#ifndef TESTS_SUPPORT_RUNNER_H
#define TESTS_SUPPORT_RUNNER_H

#include <check.h>
#include <stdbool.h>

/* Runs the listed tests and gives main's exit status. */
#define RUN_TESTS(name, ...) run_tests(name, (const TTest *const[]){__VA_ARGS__, NULL})
int run_tests(const char *name, const TTest *const *tests);

/* For loop tests and the like: add a case with the usual sandbox and timeout, fill it, and run. */
TCase *add_case(Suite *suite, const char *name);
int run_suite(Suite *suite);

/* Check's macros that add a test all end in this call, so SHM_TEST_ONLY applies to each of them. */
#define _tcase_add_test add_if_selected /* NOLINT(*-reserved-identifier,cert-dcl*) */
void add_if_selected(TCase *tests, const TTest *test, int signal, int status, int first, int end);

/* Whether SHM_SOAK=1 asks for the long form of the tests. */
bool soaking(void);

/* Ends the test early, saying what this machine or user lacks. CI fails unless the file and the
 * reason are in .ci/allowed-skips. */
#define SKIP_TEST(reason)                                                                          \
    do {                                                                                           \
        note_skipped(__FILE__, __LINE__, reason);                                                  \
        return;                                                                                    \
    } while (0)
void note_skipped(const char *file, int line, const char *reason);

#endif

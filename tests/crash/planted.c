/* Running the harness on planted bugs. */
#include "tests/crash/planted.h"

int bug = -1;

static struct planting planting;

START_TEST(the_harness_runs_with_the_bug)
{
    harness_run(planting.catching(bug) == BY_A_STOP ? EVERY_STOP : EVERY_CHANGE);
}
END_TEST

START_TEST(a_planted_bug_is_caught)
{
    static const char *const moments[] = {[BY_A_KILL] = "after a kill in",
                                          [BY_A_STOP] = "after a stop in",
                                          [WHILE_RECORDING] = "while recording"};
    const char *scenario = planting.scenarios[_i];
    struct outcome outcome = run("SHM_CRASH_ONLY='%s' /proc/%d/exe %d", scenario, getpid(), _i);
    require_eq(outcome.status, EXIT_FAILURE);
    require_contains(outcome.out,
                     text_of("failed %s \"%s\"", moments[planting.catching(_i)], scenario));
}
END_TEST

int planted_main(int argc, char **argv, struct planting chosen)
{
    planting = chosen;
    if (argc > 1) {
        bug = (int)strtol(argv[1], NULL, 0);
        unsetenv("SHM_TEST_ONLY");
        return RUN_TESTS("planted bug", the_harness_runs_with_the_bug);
    }
    Suite *suite = suite_create(planting.name);
    tcase_add_loop_test(add_case(suite, planting.name), a_planted_bug_is_caught, 0, planting.bugs);
    return run_suite(suite);
}

/* The harness catches planted bugs. This program runs itself again for each, with the features of
 * the load that concern it, and requires that run to fail. It ends as soon as it does. */
#include "tests/victims/bugs.h"
#include "tests/victims/harness.h"

enum { MOST_ROUNDS = 200 };

static const struct {
    const char *name, *features;
    unsigned stops_per_kill;
} bugs[BUGS] = {
    [DEAD_CLIENTS_REGIONS_KEPT] = {"a dead client's regions are kept", "regions", 4},
    [UNDO_WRITES_TO_ENDED_REGION] = {"an undo writes to an ended region", "regions", 4},
    [FREED_MUTEX_IS_UNDONE] = {"a freed mutex's bytes are put back", "freed mutexes", 4},
    [FREED_MUTEX_KEEPS_ITS_OBJECTS] = {"a freed mutex keeps its objects", "freed mutexes", 4},
    [AUDIT_IGNORES_PINNED_SEGMENT] = {"the audit ignores a pinned segment", "maps, caches", 4},
    [MOVED_HOLD_HAS_NO_BARRIER] = {"a hold moves with no barrier", "holds", 12},
    [TAG_OF_FREE_IGNORED] = {"the tag of a free is ignored", "scratch", 4},
    [MAP_HAS_NO_BARRIER] = {"a map has no barrier", "garbage", 12},
};

static int bug;

START_TEST(the_harness_runs_with_the_bug)
{
    harness_run((struct run){.limit = 16 * MIB,
                             .rounds = MOST_ROUNDS,
                             .features = bugs[bug].features,
                             .stops_per_kill = bugs[bug].stops_per_kill,
                             .bug = bug});
}
END_TEST

START_TEST(a_planted_bug_is_caught)
{
    struct outcome outcome = run("/proc/%d/exe %d", getpid(), _i);
    const char *failure = strstr(outcome.out, "failed in round");
    require_msg(outcome.status == EXIT_FAILURE && failure, "it is not noticed that %s: %s%s",
                bugs[_i].name, outcome.out, outcome.err);
    dprintf(STDOUT_FILENO, "planted: %s; the load %.*s\n", bugs[_i].name,
            (int)strcspn(failure, ","), failure);
}
END_TEST

int main(int argc, char **argv)
{
    if (argc > 1) {
        bug = (int)strtol(argv[1], NULL, 0);
        require(bug > NO_BUG && bug < BUGS);
        unsetenv("SHM_TEST_ONLY");
        return RUN_TESTS("planted bug", the_harness_runs_with_the_bug);
    }
    int end = soaking() ? BUGS : TAG_OF_FREE_IGNORED;
    Suite *suite = suite_create("bugs planted for several victims");
    tcase_add_loop_test(add_case(suite, "planted"), a_planted_bug_is_caught, NO_BUG + 1, end);
    return run_suite(suite);
}

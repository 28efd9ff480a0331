/* Several processes are stopped and killed at once, under a load that mixes every feature. */
#include "tests/victims/harness.h"

static unsigned rounds(void)
{
    return soaking() ? 20 : 2;
}

/* Its rounds take several times as long as the others. */
START_TEST(a_heap_that_is_often_full_survives)
{
    harness_run((struct run){.limit = 2 * MIB, .rounds = soaking() ? 10 : 2});
}
END_TEST

START_TEST(a_small_heap_survives)
{
    harness_run((struct run){.limit = 8 * MIB, .rounds = rounds()});
}
END_TEST

START_TEST(a_heap_in_a_backing_file_survives)
{
    harness_run((struct run){.limit = 16 * MIB, .is_backed = true, .rounds = rounds()});
}
END_TEST

START_TEST(a_heap_in_debug_mode_survives)
{
    harness_run((struct run){.limit = 64 * MIB, .is_debugged = true, .rounds = rounds()});
}
END_TEST

START_TEST(a_roomy_heap_survives_and_is_never_full)
{
    harness_run((struct run){.limit = 256 * MIB, .rounds = rounds()});
}
END_TEST

int main(void)
{
    return RUN_TESTS("victims", a_heap_that_is_often_full_survives, a_small_heap_survives,
                     a_heap_in_a_backing_file_survives, a_heap_in_debug_mode_survives,
                     a_roomy_heap_survives_and_is_never_full);
}

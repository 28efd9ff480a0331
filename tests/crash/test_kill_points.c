/* A kill at any instruction of any operation leaves a heap that works and loses nothing. */
#include "tests/crash/harness.h"

START_TEST(a_kill_at_any_instruction_is_survived)
{
    harness_run(soaking() ? EVERY_INSTRUCTION : SOME_CHANGES);
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("kill points");
    TCase *tests = add_case(suite, "kill points");
    tcase_set_timeout(tests, 0); /* each trial has its own */
    tcase_add_test(tests, a_kill_at_any_instruction_is_survived);
    return run_suite(suite);
}

/* A kill at any instruction of any operation leaves a heap that works and loses nothing. */
#include "tests/crash/harness.h"

START_TEST(a_kill_at_any_instruction_is_survived)
{
    harness_run(soaking() ? EVERY_INSTRUCTION : SOME_CHANGES);
}
END_TEST

int main(void)
{
    return RUN_TESTS("kill points", a_kill_at_any_instruction_is_survived);
}

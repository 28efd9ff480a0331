/* The annotations for Valgrind. */
#include "tests/support/objects.h"

START_TEST(memcheck_reports_overruns_and_use_after_free_and_nothing_else)
{
    if (strstr(USER_CC, "-fsanitize"))
        SKIP_TEST("Valgrind cannot run a sanitized program");
    if (run("command -v valgrind").status != 0)
        SKIP_TEST("valgrind is not installed");
    shmd_start(NULL, "--limit 64M");
    require_ok(chdir(runtime_dir()));
    /* Older Valgrinds give up on some compilers' debug information, so none is left in. */
    run_ok("cc -O1 -I'%s/include' '%s/tests/debug/misuser.c' '%s/lib/libshm.a' -pthread "
           "-Wl,--strip-debug -o misuser",
           source_dir(), source_dir(), build_dir());
    struct outcome outcome = run("timeout -s KILL 60 valgrind -q --leak-check=full ./misuser");
    require_msg(outcome.status == 0, "%s", outcome.err);
    ck_assert_str_eq(outcome.out, "sharing: 0\n"
                                  "usable size: 0\n"
                                  "one byte past 100: 1\n"
                                  "one byte past a whole size class: 1\n"
                                  "small after free: 1\n"
                                  "after realloc: 1\n"
                                  "large after free: 1\n"
                                  "fork child: 0\n");
    require_contains(outcome.err, "8 bytes inside a freed libshm object");
    require_contains(outcome.err, "free_too_early");
    require(!strstr(outcome.err, "definitely lost"));
    require_le(shmstat_number("resident_bytes"), 16 * MIB); /* its leak search filled no hole */
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS("memcheck", memcheck_reports_overruns_and_use_after_free_and_nothing_else);
}

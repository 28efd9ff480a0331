/* The forms of the profile, for programs that are built and run as a user's are, and have exited.
 */
#include "tests/profile/reading.h"

/* Builds a file of tests/profile/ as `output`, in the test's directory. */
static void build(const char *compiler, const char *file, const char *output)
{
    require_ok(chdir(runtime_dir()));
    run_ok("%s -O2 -Wl,--build-id -I'%s/include' '%s/tests/profile/%s' -x none -L'%s/lib' "
           "-Wl,-rpath,'%s/lib' -lshm -o %s",
           compiler, source_dir(), source_dir(), file, build_dir(), build_dir(), output);
}

static void run_hoarder(const char *compiler, const char *mode)
{
    shmd_start(NULL, "");
    build(compiler, "hoarder.c", "hoarder");
    build(USER_CC " -g -shared -fPIC", "plugin.c", "plugin.so");
    run_ok("SHM_PROFILE=%s ./hoarder ./plugin.so", mode);
    require_ok(chdir("/")); /* the plugin was named by a relative path */
}

#define FIRST_FRAME "/processes/0/sites/0/frames/0"

START_TEST(frames_give_function_file_and_line_through_inlining_and_plugins)
{
    run_hoarder(USER_CC " -g", "on");
    json_object *profile = read_profile();
    ck_assert_str_eq(text_at(profile, "/processes/0/name"), "hoarder");
    ck_assert_str_eq(text_at(profile, "/processes/0/state"), "gone");
    ck_assert_str_eq(text_at(profile, FIRST_FRAME "/function"), "take_buffer");
    require_contains(run_ok("sed -n %sp '%s'", text_at(profile, FIRST_FRAME "/line"),
                            text_at(profile, FIRST_FRAME "/file")),
                     "the call in take_buffer");
    require_eq(strlen(text_at(profile, FIRST_FRAME "/build_id")), 40);
    require_contains(run_ok("readelf -n %s", text_at(profile, FIRST_FRAME "/module")),
                     text_at(profile, FIRST_FRAME "/build_id"));
    const char *folded = run_ok("shmstat --folded");
    require_contains(folded, "] hoarder;load_table;take_buffer 2097152\n");
    require_contains(folded, "] hoarder;plugin_cache 1048576\n");
}
END_TEST

START_TEST(full_stacks_cross_modules_and_leave_out_the_library)
{
    run_hoarder(USER_CC " -g -no-pie", "stacks");
    const char *folded = run_ok("shmstat --folded");
    require_contains(folded, ";main;load_table;take_buffer 2097152\n");
    require_contains(folded, ";main;plugin_start;plugin_cache 1048576\n");
}
END_TEST

START_TEST(without_debug_information_or_the_same_file_less_is_said_and_nothing_wrong)
{
    run_hoarder(USER_CC, "on");
    require_contains(run_ok("shmstat --profile"), "  load_table");
    build(USER_CC " -g -fno-omit-frame-pointer -fstack-protector-all", "hoarder.c", "hoarder");
    require_contains(run_ok("shmstat --profile"), "  hoarder+0x");
    run_ok("rm hoarder && mkfifo hoarder && echo junk >plugin.so");
    require_contains(run_ok("shmstat --profile"), "  plugin.so+0x");
}
END_TEST

START_TEST(cxx_names_are_demangled)
{
    shmd_start(NULL, "");
    build(USER_CC, "hoarder.c", "hoarder");
    build(USER_CXX " -g -shared -fPIC -x c++", "plugin.c", "plugin.so");
    run_ok("./hoarder ./plugin.so");
    require_contains(run_ok("shmstat --profile"), "plugin_cache(shm_heap*)  plugin.c:");
}
END_TEST

static void require_only_the_fillers_functions(void)
{
    const char *text = run_ok("env -u COLUMNS shmstat --profile");
    require_contains(text, "  ledger::fill_accounts<...>(...)  filler");
    require_contains(text, "  ledger::fill_history(");
    require_msg(!strstr(text, ".hpp:") && !strstr(text, "_M_"), "plumbing in: %s", text);
    for (const char *end; (end = strchr(text, '\n')); text = end + 1)
        require_le(end - text, 80);
}

START_TEST(containers_are_charged_to_their_users_in_lines_that_fit)
{
    shmd_start(NULL, "--limit 16M");
    build(USER_CXX " -std=c++17 -g", "filler.cpp", "filler");
    run_ok("./filler");
    require_only_the_fillers_functions();
    require_contains(run_ok("COLUMNS=120 shmstat --profile"), "<...>(boost::container::map<...>&)");
    require_contains(run_ok("shmstat --folded"), ";std::vector<long, shm::allocator<long> >::");
    run_ok("strip --strip-debug filler");
    require_only_the_fillers_functions();
}
END_TEST

START_TEST(pprof_reads_the_profile_without_the_binaries)
{
    if (run("go tool -n pprof").status != 0)
        SKIP_TEST("pprof, from golang-go, is not installed");
    run_hoarder(USER_CC " -g", "stacks");
    require_ok(chdir(runtime_dir()));
    run_ok("shmstat --pprof heap.pb.gz && rm hoarder plugin.so");
    const char *top = run_ok("go tool pprof -top -unit=B heap.pb.gz | tr -s ' '");
    require_contains(top, "Type: inuse_space");
    require_contains(top, "2097152B 66.67% 66.67% 2097152B 66.67% take_buffer (inline)\n");
    require_contains(top, "1048576B 33.33% 100% 1048576B 33.33% plugin_cache\n");
    require_contains(top, "0 0% 100% 3145728B 100% main\n");
    require_contains(run_ok("go tool pprof -tags heap.pb.gz"), "(  100%): hoarder\n");
}
END_TEST

START_TEST(a_profile_that_cannot_be_written_is_an_error)
{
    shmd_start(NULL, "");
    struct outcome full = run("shmstat --pprof /dev/full");
    require_eq(full.status, 1);
    require_contains(full.err, "cannot write /dev/full: No space left");
    require_contains(run("shmstat --pprof %s/no/file", runtime_dir()).err, "cannot create");
}
END_TEST

#define HOSTILE "a\"b;c\033[31m\xc2\x9b\xff"
#define SPELT_OUT "c\\x1b[31m\\xc2\\x9b\\xff"

static void require_text(const char *output)
{
    require_msg(!strpbrk(output, "\033\x9b\xff"), "raw bytes in: %s", output);
}

START_TEST(hostile_process_module_and_function_names_stay_text)
{
    shmd_start(NULL, "");
    build(USER_CC, "hoarder.c", "'" HOSTILE "\nprogram'");
    build(USER_CC " -shared -fPIC", "plugin.c", "plugin.so");
    run_ok("objcopy --redefine-sym plugin_cache='" HOSTILE "\nfunction' --strip-debug plugin.so "
           "&& objcopy --remove-section=.comment plugin.so '" HOSTILE "\nmodule' && "
           "'./" HOSTILE "\nprogram' './" HOSTILE "\nmodule'");

    const char *text = run_ok("COLUMNS=120 shmstat --profile");
    require_text(text);
    require_contains(text, SPELT_OUT "\\nprogram\n");
    require_contains(text, SPELT_OUT "\\nmodule\n");
    require_contains(text, SPELT_OUT "\\nfunction  ");
    require_text(run_ok("COLUMNS=1 shmstat --profile"));
    require_text(run_ok("shmstat --profile --json"));
    require_contains(text_at(read_profile(), "/processes/0/name"), "a\"b;c\033[31m");
    require_text(run_ok("shmstat --folded"));
    ck_assert_str_eq(run_ok("shmstat --folded | awk -F';' '{ print NF }'"), "2\n2\n");
    run_ok("shmstat --pprof heap.pb.gz && zcat heap.pb.gz | grep -qaF '" SPELT_OUT
           "\\nfunction' && "
           "! zcat heap.pb.gz | LC_ALL=C grep -qaF '\033[31m'");
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "profile_output", frames_give_function_file_and_line_through_inlining_and_plugins,
        full_stacks_cross_modules_and_leave_out_the_library,
        without_debug_information_or_the_same_file_less_is_said_and_nothing_wrong,
        cxx_names_are_demangled, containers_are_charged_to_their_users_in_lines_that_fit,
        pprof_reads_the_profile_without_the_binaries, a_profile_that_cannot_be_written_is_an_error,
        hostile_process_module_and_function_names_stay_text);
}

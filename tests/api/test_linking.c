/* The libraries and the header, as other people's programs meet them. */
#include "tests/support/objects.h"
#include "tests/support/threads.h"

#include <dlfcn.h>

static void require_greeter_works(const char *compiler, const char *libraries)
{
    shm_heap *heap = heap_start("16M");
    const char *program = text_of("%s/greeter", runtime_dir());
    run_ok("cd '%s' && %s -D_XOPEN_SOURCE=700 -Wall -Wextra -Wpedantic -Wconversion -Wcast-qual "
           "-Werror "
           "-Iinclude tests/api/greeter.c -x none -L'%s/lib' %s -o %s",
           source_dir(), compiler, build_dir(), libraries, program);
    struct outcome outcome = run("LD_LIBRARY_PATH='%s/lib' %s", build_dir(), program);
    ck_assert_str_eq(outcome.out, "");
    ck_assert_str_eq(outcome.err, "");
    require_eq(outcome.status, 0);
    ck_assert_str_eq(shm_ptr(heap, require_ref(shm_root_get(heap, "greeting"))), "hello");
}

START_TEST(a_c11_program_links_with_the_static_library)
{
    require_greeter_works(USER_CC " -std=c11", "-l:libshm.a -pthread");
}
END_TEST

START_TEST(a_c11_program_links_with_the_shared_library)
{
    require_greeter_works(USER_CC " -std=c11", "-lshm");
}
END_TEST

START_TEST(a_cxx17_program_links_with_the_shared_library)
{
    require_greeter_works(USER_CXX " -std=c++17 -x c++", "-lshm");
}
END_TEST

/* The functions and the variable that the headers declare, sorted, each followed by `suffix`. */
static const char *declared_names(const char *suffix)
{
    const char *names =
        run_ok("sed -n '/^static/d; /^typedef/d; s/^[a-z].*[ *]\\(shm_[a-z_]*\\)(.*/\\1%s/p; "
               "s/^extern __thread .*\\*\\(shm_[a-z_0-9]*\\) .*/\\1%s/p' '%s'/include/shm/*.h | "
               "grep -v '^shm_inline_[a-z_]*@*$' | LC_ALL=C sort",
               suffix, suffix, source_dir());
    require_contains(names, "shm_attach");
    return names;
}

START_TEST(the_shared_library_exports_the_declared_names_versioned_and_nothing_else)
{
    ck_assert_str_eq(
        run_ok("nm -D --defined-only --with-symbol-versions '%s/lib/libshm.so' | "
               "awk '$2 != \"A\" { sub(/@@.*/, \"@\", $3); print $3 }' | LC_ALL=C sort",
               build_dir()),
        declared_names("@"));
}
END_TEST

START_TEST(the_static_library_exports_the_declared_names_and_nothing_else)
{
    ck_assert_str_eq(run_ok("nm -g --defined-only '%s/lib/libshm.a' | "
                            "awk 'NF == 3 && $3 !~ /asan/ { print $3 }' | LC_ALL=C sort",
                            build_dir()),
                     declared_names(""));
}
END_TEST

START_TEST(the_shared_library_needs_only_libc)
{
    ck_assert_str_eq(run_ok("objdump -p '%s/lib/libshm.so' | "
                            "awk '$1 == \"NEEDED\" && $2 !~ /^ld-|san\\.so/ { print $2 }'",
                            build_dir()),
                     "libc.so.6\n");
}
END_TEST

START_TEST(the_library_starts_no_thread_and_handles_no_signal)
{
    shmd_start(NULL, "--limit 64M");
    const char *probe = text_of("grep -E '^(Threads|SigIgn|SigCgt)' /proc/%d/status", getpid());
    const char *before = run_ok("%s", probe);
    shm_heap *heap = heap_attach(NULL, 0);
    churn(heap, 0, 1000);
    require_ok(shm_collect(heap));
    ck_assert_str_eq(run_ok("%s", probe), before);
}
END_TEST

#define LOADED(library, function) ((__typeof__(&(function)))find_symbol(library, #function))

static void *find_symbol(void *library, const char *name)
{
    void *address = dlsym(library, name);
    require_msg(address, "%s", dlerror());
    return address;
}

static void *load_use_and_unload(void *unused)
{
    void *library = dlopen(text_of("%s/lib/libshm.so", build_dir()), RTLD_NOW | RTLD_LOCAL);
    require_msg(library, "%s", dlerror());
    shm_heap *heap = LOADED(library, shm_attach)(NULL, 0);
    require(heap);
    require_ref(LOADED(library, shm_alloc)(heap, 100));
    require_ok(LOADED(library, shm_detach)(heap));
    require_ok(dlclose(library));
    return unused;
}

START_TEST(thread_exit_and_fork_are_safe_after_dlclose)
{
    shm_heap *heap = heap_start("16M");
    for (int round = 0; round < 3; round++) {
        thread_join(thread_start(load_use_and_unload, NULL));
        pid_t child;
        IN_CHILD (child) {
            load_use_and_unload(NULL);
        }
        child_join(child);
    }
    require_eq(stats_of(heap).live_objects, 6);
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "linking", a_c11_program_links_with_the_static_library,
        a_c11_program_links_with_the_shared_library, a_cxx17_program_links_with_the_shared_library,
        the_shared_library_exports_the_declared_names_versioned_and_nothing_else,
        the_static_library_exports_the_declared_names_and_nothing_else,
        the_shared_library_needs_only_libc, the_library_starts_no_thread_and_handles_no_signal,
        thread_exit_and_fork_are_safe_after_dlclose);
}

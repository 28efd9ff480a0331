/* One directory for the program, and one inside it for each test. They lie in /tmp whatever
 * $TMPDIR says, because a socket's path must be short. */
#include "tests/support/sandbox.h"

#include "tests/support/require.h"

#include <ftw.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

/* The build gives absolute paths. */
#ifndef BUILD_DIR
#define BUILD_DIR "build"
#define SOURCE_DIR "."
#endif

enum { OPEN_DIRECTORIES_MAX = 16 };

static char program_dir[] = "/tmp/shmtest.XXXXXX";
static char *test_dir;

const char *build_dir(void)
{
    return BUILD_DIR;
}

const char *source_dir(void)
{
    return SOURCE_DIR;
}

const char *runtime_dir(void)
{
    return test_dir;
}

char *text_of(const char *format, ...)
{
    /* The list keeps every string reachable, so that a leak checker reports only real leaks. */
    static void *_Atomic newest;
    struct kept {
        void *older;
        char *text;
    } *kept = malloc(sizeof *kept);
    require(kept);
    kept->older = atomic_exchange(&newest, kept);

    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&kept->text, format, arguments);
    va_end(arguments);
    require(length >= 0);
    return kept->text;
}

void sandbox_create(void)
{
    require(mkdtemp(program_dir));
    require_ok(chmod(program_dir, S_IRWXU | S_IXGRP | S_IXOTH));
    const char *path = getenv("PATH");
    require_ok(setenv("PATH", text_of("%s/bin:%s", BUILD_DIR, path ? path : "/usr/bin:/bin"), 1));
    require_ok(unsetenv("SHM_HEAP"));
}

void sandbox_enter(void)
{
    test_dir = text_of("%s/XXXXXX", program_dir);
    require(mkdtemp(test_dir));
    require_ok(setenv("SHM_RUNTIME_DIR", test_dir, 1));
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status, (void)kind, (void)walk;
    (void)remove(path);
    return 0;
}

void sandbox_remove(void)
{
    nftw(program_dir, remove_entry, OPEN_DIRECTORIES_MAX, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

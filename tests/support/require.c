/* The first failure among a test's processes is kept in a page that they all share, and the test's
 * own process hands it to Check. */
#include "tests/support/require.h"

#include "os/error.h"

#include <check.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MESSAGE_MAX = 3000 }; /* Check refuses messages over 4 KiB */

struct first_failure {
    atomic_bool claimed;
    atomic_bool written;
    char message[MESSAGE_MAX];
};

static struct first_failure *first;
static pid_t reporter;

void require_begin(void)
{
    first = mmap(NULL, sizeof *first, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    ck_assert(first != MAP_FAILED);
    reporter = getpid();
}

static __attribute__((noreturn)) void report(const char *message)
{
    if (!first) {
        (void)fprintf(stderr, "%s\n", message);
        _exit(EXIT_FAILURE);
    }
    if (!atomic_exchange(&first->claimed, true)) {
        (void)snprintf(first->message, sizeof first->message, "%s", message);
        atomic_store(&first->written, true);
    }
    if (getpid() == reporter)
        ck_abort_msg("%s", atomic_load(&first->written) ? first->message : message);
    _exit(EXIT_FAILURE);
}

void require_no_child_failed(void)
{
    if (first && atomic_load(&first->written))
        report(first->message);
}

void require_failed(const char *file, int line, const char *format, ...)
{
    char message[MESSAGE_MAX];
    size_t used = (size_t)snprintf(message, sizeof message, "%s:%d%s: ", file, line,
                                   getpid() == reporter ? "" : " (in a child)");
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message + used, sizeof message - used, format, arguments);
    va_end(arguments);
    report(message);
}

void require_succeeded(const char *file, int line, const char *call, int succeeded)
{
    if (!succeeded)
        require_failed(file, line, "%s failed: %m (library's last error: %s)", call, error_text());
}

shm_ref require_nonnull(const char *file, int line, const char *call, shm_ref ref)
{
    require_succeeded(file, line, call, ref != 0);
    return ref;
}

void require_refused(const char *file, int line, const char *call, int refused, int code)
{
    if (!refused)
        require_failed(file, line, "%s succeeded; expected %s", call, strerrorname_np(code));
    if (errno != code)
        require_failed(file, line, "%s gave \"%m\"; expected %s (library's last error: %s)", call,
                       strerrorname_np(code), error_text());
}

void require_substring(const char *file, int line, const char *text, const char *part)
{
    if (!strstr(text, part))
        require_failed(file, line, "no \"%s\" in: %s", part, text);
}

/* Sleeping on a word of shared memory. */
#include "os/futex.h"

#include <errno.h>
#include <limits.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/clock.h"

/* A musl toolchain need not have the kernel's headers, which define these. */
enum { FUTEX_WAIT = 0, FUTEX_WAKE = 1 };

/* Returns the error number, or 0. */
static int futex(_Atomic uint32_t *word, int operation, uint32_t value, struct timespec *timeout)
{
    int saved = errno;
    int error = syscall(SYS_futex, word, operation, value, timeout, NULL, 0) < 0 ? errno : 0;
    errno = saved;
    return error;
}

bool futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns)
{
    struct timespec timeout = {(time_t)(timeout_ns / SECOND), (long)(timeout_ns % SECOND)};
    int error = futex(word, FUTEX_WAIT, expected, &timeout);
    return error == 0 || error == EAGAIN;
}

void futex_wake_one(_Atomic uint32_t *word)
{
    futex(word, FUTEX_WAKE, 1, NULL);
}

void futex_wake_all(_Atomic uint32_t *word)
{
    futex(word, FUTEX_WAKE, INT_MAX, NULL);
}

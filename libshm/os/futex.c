/* Sleeping on a word of shared memory. */
#include "os/futex.h"

#include <errno.h>
#include <limits.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/clock.h"

/* A musl toolchain need not have the kernel's headers, which define these. */
enum { FUTEX_WAIT = 0, FUTEX_WAKE = 1, FUTEX_CMP_REQUEUE = 4 };

/* Returns the error number, or 0. */
static int futex(_Atomic uint32_t *word, int operation, uint32_t value, struct timespec *timeout,
                 uint32_t compared)
{
    int saved = errno;
    int error = syscall(SYS_futex, word, operation, value, timeout, word, compared) < 0 ? errno : 0;
    errno = saved;
    return error;
}

bool futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns)
{
    struct timespec timeout = {(time_t)(timeout_ns / SECOND), (long)(timeout_ns % SECOND)};
    int error = futex(word, FUTEX_WAIT, expected, &timeout, 0);
    return error == 0 || error == EAGAIN;
}

/* A requeue of no sleepers only compares. */
bool futex_differs(_Atomic uint32_t *word, uint32_t expected)
{
    int error = futex(word, FUTEX_CMP_REQUEUE, 0, NULL, expected);
    return error == EAGAIN || error == EFAULT;
}

void futex_wake_one(_Atomic uint32_t *word)
{
    futex(word, FUTEX_WAKE, 1, NULL, 0);
}

void futex_wake_all(_Atomic uint32_t *word)
{
    futex(word, FUTEX_WAKE, INT_MAX, NULL, 0);
}

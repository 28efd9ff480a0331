/* Guarding the standard descriptors, and recognising our own. */
#include "os/descriptor.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <unistd.h>

enum { STANDARD_FDS = 3 };

/* Marks lie past the end of the largest heap, so that a stray write to one of our descriptors
 * cannot land in a heap, and below 2 TiB, the largest offset that some file systems allow. */
#define FIRST_MARK ((uint64_t)3 << 39)
#define MARKS ((uint64_t)1 << 38)

/* Held while placeholders exist, so that no thread relies on those that another will remove. */
static pthread_mutex_t placeholders_lock = PTHREAD_MUTEX_INITIALIZER;

/* poll reports a placeholder as it does a closed descriptor. */
static bool stdio_is_open(void)
{
    struct pollfd standard[STANDARD_FDS] = {{.fd = 0}, {.fd = 1}, {.fd = 2}};
    return poll(standard, STANDARD_FDS, 0) >= 0 &&
           !((standard[0].revents | standard[1].revents | standard[2].revents) & POLLNVAL);
}

struct stdio_guard stdio_guard_begin(void)
{
    int saved = errno;
    struct stdio_guard guard = {.locked = !stdio_is_open()};
    if (guard.locked) {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &guard.cancel_state);
        pthread_mutex_lock(&placeholders_lock);
        int fd;
        while ((fd = open("/", O_PATH | O_CLOEXEC)) >= 0 && fd < STANDARD_FDS)
            guard.filled |= 1U << fd;
        if (fd >= 0)
            close(fd);
    }
    errno = saved;
    return guard;
}

void stdio_guard_end(const struct stdio_guard *guard)
{
    if (!guard->locked)
        return;
    int saved = errno;
    for (int fd = 0; fd < STANDARD_FDS; fd++) {
        /* Another thread may have put a file of its own there with dup2. */
        int flags = guard->filled >> fd & 1 ? fcntl(fd, F_GETFL) : -1;
        if (flags >= 0 && flags & O_PATH)
            close(fd);
    }
    pthread_mutex_unlock(&placeholders_lock);
    pthread_setcancelstate(guard->cancel_state, NULL);
    errno = saved;
}

int fd_above_stdio(int fd)
{
    if (fd < 0 || fd >= STANDARD_FDS)
        return fd;
    int moved = fcntl(fd, F_DUPFD_CLOEXEC, STANDARD_FDS);
    fd_close(fd);
    return moved;
}

void stdio_guards_block(void)
{
    pthread_mutex_lock(&placeholders_lock);
}

void stdio_guards_unblock(void)
{
    pthread_mutex_unlock(&placeholders_lock);
}

off_t fd_mark(int fd)
{
    /* The counter's address keeps apart the marks of two copies of the library in one process. */
    static _Atomic uint64_t count;
    off_t mark = (off_t)(FIRST_MARK + ((uintptr_t)&count + atomic_fetch_add(&count, 1)) % MARKS);
    return lseek(fd, mark, SEEK_SET) == mark ? mark : 0;
}

bool fd_has_mark(int fd, off_t mark)
{
    return fd >= 0 && (mark == 0 || lseek(fd, 0, SEEK_CUR) == mark);
}

void fd_close(int fd)
{
    int saved = errno;
    close(fd);
    errno = saved;
}

/* Leases, on open file description locks. */
#include "os/lease.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <sys/mman.h>

#include "os/descriptor.h"
#include "os/tether.h"

static struct flock one_byte(short type, uint32_t byte)
{
    return (struct flock){.l_type = type, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
}

bool lease_take(int fd, uint32_t byte)
{
    struct flock lock = one_byte(F_WRLCK, byte);
    return fcntl(fd, F_OFD_SETLK, &lock) == 0;
}

void lease_drop(int fd, uint32_t byte)
{
    struct flock lock = one_byte(F_UNLCK, byte);
    fcntl(fd, F_OFD_SETLK, &lock);
}

bool lease_keep(struct lease *lease, int fd)
{
    void *mapping = mmap(NULL, 1, PROT_NONE, MAP_SHARED, fd, 0);
    *lease = (struct lease){.mapping = mapping == MAP_FAILED ? NULL : mapping};
    if (lease->mapping && tether_is_needed(fd)) {
        lease->fd = fd;
        lease->fd_mark = fd_mark(fd);
    } else {
        fd_close(fd);
    }
    return lease->mapping != NULL;
}

/* A fork handler of the program's may have closed the descriptor. */
static bool has_fd(const struct lease *lease)
{
    return lease->fd && fd_has_mark(lease->fd, lease->fd_mark);
}

bool lease_anchor(struct lease *lease)
{
    if (madvise(lease->mapping, 1, MADV_DONTFORK) != 0) {
        lease_end(lease);
        return false;
    }
    if (!lease->fd)
        return true;
    errno = EBADF;
    if (has_fd(lease)) {
        lease->tether = tether_description(lease->fd);
        fd_close(lease->fd);
    }
    lease->fd = 0;
    return lease->tether != 0;
}

void lease_end(struct lease *lease)
{
    if (has_fd(lease))
        fd_close(lease->fd);
    if (lease->tether)
        tether_end(lease->tether);
    if (lease->mapping)
        munmap(lease->mapping, 1);
    *lease = (struct lease){0};
}

void lease_forget(struct lease *lease)
{
    /* qemu-user ignores MADV_DONTFORK, so there the child has the mapping, and would keep a dead
     * parent's lease alive. It gives itself away by accepting advice that does not exist. */
    const int no_such_advice = -1;
    if (lease->mapping && madvise(lease->mapping, 1, no_such_advice) == 0)
        munmap(lease->mapping, 1);
    *lease = (struct lease){0};
}

bool lease_has_ended(int fd, uint32_t byte)
{
    /* Asking for a read lock reports only write locks, which a read-only user cannot forge. */
    struct flock lock = one_byte(F_RDLCK, byte);
    return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type == F_UNLCK;
}

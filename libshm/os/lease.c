/* Leases, on open file description locks. */
#include "os/lease.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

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

void *lease_anchor(int fd)
{
    void *anchor = mmap(NULL, 1, PROT_NONE, MAP_SHARED, fd, 0);
    close(fd);
    if (anchor == MAP_FAILED)
        return NULL;
    if (madvise(anchor, 1, MADV_DONTFORK) != 0) {
        lease_end(anchor);
        return NULL;
    }
    return anchor;
}

void lease_end(void *anchor)
{
    munmap(anchor, 1);
}

bool lease_has_ended(int fd, uint32_t byte)
{
    /* Asking for a read lock reports only write locks, which a read-only user cannot forge. */
    struct flock lock = one_byte(F_RDLCK, byte);
    return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type == F_UNLCK;
}

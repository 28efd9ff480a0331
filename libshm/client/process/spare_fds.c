/* Spare descriptors. They are empty memfds, since those need no file system and can be marked. */
#include "client/process/spare_fds.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "os/descriptor.h"

/* One is for the lease, and one for the socket that fetches or tethers it. */
enum { SPARES = 2 };

static struct spare {
    int fd;
    off_t mark; /* 0 if there is no spare */
} spares[SPARES];

static bool is_held(const struct spare *spare)
{
    return spare->mark && fd_has_mark(spare->fd, spare->mark);
}

void spare_fds_take(void)
{
    int saved = errno;
    for (struct spare *spare = spares; spare < spares + SPARES; spare++) {
        if (is_held(spare))
            continue;
        spare->fd = NEW_FD(memfd_create("libshm-spare", MFD_CLOEXEC));
        spare->mark = spare->fd < 0 ? 0 : fd_mark(spare->fd);
        if (spare->fd >= 0 && !spare->mark)
            close(spare->fd);
    }
    errno = saved;
}

void spare_fds_release(void)
{
    int saved = errno;
    for (struct spare *spare = spares; spare < spares + SPARES; spare++) {
        if (is_held(spare))
            close(spare->fd);
        spare->mark = 0;
    }
    errno = saved;
}

/* Copying a spare shows that a descriptor is to be had, and is far cheaper than making it again. */
void spare_fds_release_if_needed(void)
{
    int saved = errno;
    int copies[SPARES], count = 0;
    while (count < SPARES && is_held(&spares[count]) &&
           (copies[count] = fcntl(spares[count].fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1)) >= 0)
        count++;
    if (count < SPARES)
        spare_fds_release();
    while (count > 0)
        close(copies[--count]);
    errno = saved;
}

/* What all processes of a host can agree on about time. */
#include "os/clock.h"

#include <fcntl.h>
#include <string.h>
#include <sys/times.h>
#include <unistd.h>

#include "os/descriptor.h"

uint64_t clock_ticks(void)
{
    struct tms unused;
    return (uint64_t)times(&unused) * (SECOND / (uint64_t)sysconf(_SC_CLK_TCK));
}

bool clock_boot_id(char id[BOOT_ID_BYTES])
{
    memset(id, 0, BOOT_ID_BYTES);
    int fd = NEW_FD(open(BOOT_ID_PATH, O_RDONLY | O_CLOEXEC));
    if (fd < 0)
        return false;
    ssize_t length = read(fd, id, BOOT_ID_BYTES - 1);
    close(fd);
    id[strcspn(id, "\n")] = '\0';
    return length >= 0;
}

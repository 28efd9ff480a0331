/* Tethers, made of a Unix socket and Linux's native asynchronous I/O. */
#include "os/tether.h"

#include <errno.h>
#include <poll.h>
#include <stdalign.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "os/descriptor.h"

/* These are the kernel's OVERLAYFS_SUPER_MAGIC, IOCB_CMD_POLL and struct iocb. They are repeated
 * here because a musl toolchain need not have the kernel's headers. */
enum { OVERLAYFS = 0x794c7630, COMMAND_POLL = 5 };

struct aio_request {
    uint64_t unused_head[2];
    uint16_t command, priority;
    uint32_t fd;
    uint64_t events;
    uint64_t unused_tail[4];
};

bool tether_is_needed(int fd)
{
    struct statfs system;
    return fstatfs(fd, &system) == 0 && system.f_type == OVERLAYFS;
}

/* The kernel picks the name. A socket that is connected to itself accepts no one else's data. */
static bool connect_to_itself(int holder)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    socklen_t length = sizeof name;
    return bind(holder, (struct sockaddr *)&name, sizeof name.sun_family) == 0 &&
           getsockname(holder, (struct sockaddr *)&name, &length) == 0 &&
           connect(holder, (struct sockaddr *)&name, length) == 0;
}

static bool enqueue(int holder, int fd)
{
    alignas(struct cmsghdr) unsigned char control[CMSG_SPACE(sizeof fd)] = {0};
    struct msghdr message = {.msg_control = control, .msg_controllen = sizeof control};
    struct cmsghdr *rights = CMSG_FIRSTHDR(&message);
    *rights = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(rights), &fd, sizeof fd);
    return sendmsg(holder, &message, MSG_DONTWAIT) == 0;
}

/* A datagram socket never has urgent data. */
static unsigned long poll_for_ever(int holder)
{
    unsigned long context = 0;
    struct aio_request request = {
        .command = COMMAND_POLL, .fd = (uint32_t)holder, .events = POLLPRI};
    struct aio_request *requests[] = {&request};
    if (syscall(SYS_io_setup, 1L, &context) != 0)
        return 0;
    if (syscall(SYS_io_submit, context, 1L, requests) == 1)
        return context;
    tether_end(context);
    return 0;
}

unsigned long tether_description(int fd)
{
    int holder = NEW_FD(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    if (holder < 0)
        return 0;
    unsigned long tether =
        connect_to_itself(holder) && enqueue(holder, fd) ? poll_for_ever(holder) : 0;
    fd_close(holder);
    return tether;
}

void tether_end(unsigned long tether)
{
    int saved = errno;
    syscall(SYS_io_destroy, tether);
    errno = saved;
}

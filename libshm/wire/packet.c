/* Messages with descriptors. */
#include "wire/packet.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "os/descriptor.h"
#include "os/procfd.h"

struct sockaddr_un packet_address(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    memcpy(address.sun_path, path, strnlen(path, sizeof address.sun_path - 1));
    return address;
}

bool packet_address_fits(const char *path)
{
    return strlen(path) < sizeof((struct sockaddr_un *)0)->sun_path;
}

static int connect_directly(int socket, const char *path)
{
    struct sockaddr_un target = packet_address(path);
    return connect(socket, (struct sockaddr *)&target, sizeof target);
}

int packet_connect(int socket, const char *path)
{
    if (packet_address_fits(path))
        return connect_directly(socket, path);
    int file = NEW_FD(open(path, O_PATH | O_CLOEXEC));
    if (file < 0)
        return -1;
    struct procfd_path link = procfd_path(file);
    int result = connect_directly(socket, link.text);
    int code = errno == ENOENT ? ENAMETOOLONG : errno;
    fd_close(file);
    errno = code;
    return result;
}

int packet_send(int socket, const void *bytes, size_t length, const int *fds, size_t fd_count)
{
    alignas(struct cmsghdr) unsigned char control[CMSG_SPACE(PACKET_MAX_FDS * sizeof(int))] = {0};
    struct iovec vector = {(void *)bytes, length};
    struct msghdr header = {.msg_iov = &vector, .msg_iovlen = 1};
    if (fd_count > 0) {
        header.msg_control = control;
        header.msg_controllen = (socklen_t)CMSG_SPACE(fd_count * sizeof(int));
        struct cmsghdr *rights = CMSG_FIRSTHDR(&header);
        rights->cmsg_level = SOL_SOCKET;
        rights->cmsg_type = SCM_RIGHTS;
        rights->cmsg_len = (socklen_t)CMSG_LEN(fd_count * sizeof(int));
        memcpy(CMSG_DATA(rights), fds, fd_count * sizeof(int));
    }
    return sendmsg(socket, &header, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -1 : 0;
}

struct msghdr *packet_expect(struct packet *packet)
{
    memset(packet, 0, sizeof *packet);
    for (size_t i = 0; i < PACKET_MAX_FDS; i++)
        packet->fds[i] = -1;
    packet->vector = (struct iovec){packet->bytes, sizeof packet->bytes};
    packet->header.msg_iov = &packet->vector;
    packet->header.msg_iovlen = 1;
    packet->header.msg_control = packet->control;
    packet->header.msg_controllen = CMSG_LEN(sizeof packet->fds);
    return &packet->header;
}

void packet_arrived(struct packet *packet, size_t length)
{
    packet->length = length;
    const struct cmsghdr *rights = CMSG_FIRSTHDR(&packet->header);
    if (rights && rights->cmsg_level == SOL_SOCKET && rights->cmsg_type == SCM_RIGHTS)
        memcpy(packet->fds, CMSG_DATA(rights), rights->cmsg_len - CMSG_LEN(0));
}

int packet_receive(int socket, struct packet *packet)
{
    struct stdio_guard guard = stdio_guard_begin();
    ssize_t length = recvmsg(socket, packet_expect(packet), MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    stdio_guard_end(&guard);
    if (length < 0)
        return -1;
    packet_arrived(packet, (size_t)length);
    for (size_t i = 0; i < PACKET_MAX_FDS; i++)
        packet->fds[i] = fd_above_stdio(packet->fds[i]);
    if (length > 0)
        return 0;
    packet_close_fds(packet);
    errno = ECONNRESET;
    return -1;
}

int packet_take_fd(struct packet *packet, size_t index)
{
    int fd = packet->fds[index];
    packet->fds[index] = -1;
    return fd;
}

void packet_close_fds(struct packet *packet)
{
    int saved_errno = errno;
    for (size_t i = 0; i < PACKET_MAX_FDS; i++)
        if (packet->fds[i] >= 0)
            close(packet_take_fd(packet, i));
    errno = saved_errno;
}

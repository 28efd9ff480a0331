/* The client's side of a request for a descriptor through the mailbox. */
#include "wire/mailbox_fd.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>

#include "heap/base/heap_clock.h"
#include "heap/base/mailbox.h"
#include "os/clock.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "wire/packet.h"

enum { RETRY_MS = 5, PATIENCE_MS = 2000 };

struct sockaddr_un mailbox_fd_address(uint64_t number)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    (void)snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "libshm-%" PRIx64, number);
    return address;
}

/* Anyone can send to the socket, so a descriptor counts only if it is this heap, and writable. A
 * challenge is left in `post`. */
static int receive(const struct heap *heap, int socket, uint64_t *post)
{
    struct packet packet;
    if (packet_receive(socket, &packet) < 0)
        return -1;
    int fd = -1;
    if (heap_is_file(heap, packet.fds[0]) && (fcntl(packet.fds[0], F_GETFL) & O_ACCMODE) == O_RDWR)
        fd = packet_take_fd(&packet, 0);
    else if (packet.length == sizeof *post)
        memcpy(post, packet.bytes, sizeof *post);
    packet_close_fds(&packet);
    errno = packet.header.msg_flags & MSG_CTRUNC ? EMFILE : 0;
    return fd;
}

static int converse(struct heap *heap, int socket, uint64_t number)
{
    struct broker_mailbox *mailbox = &heap->header->mailbox;
    uint64_t deadline = deadline_after(PATIENCE_MS);
    uint64_t post = number;
    while (clock_now() < deadline) {
        atomic_store(&mailbox->fd_request, post);
        mailbox_ring(heap);
        if (poll(&(struct pollfd){.fd = socket, .events = POLLIN}, 1, RETRY_MS) > 0) {
            int fd = receive(heap, socket, &post);
            if (fd >= 0)
                return fd;
            if (errno == EMFILE)
                return error_set(EMFILE, "no descriptor is free for the heap; raise `ulimit -n`");
            post &= ~MAILBOX_FD_SOCKET;
        } else if (atomic_load(&mailbox->fd_request) != post) {
            post = number;
        } else if (broker_silence(heap) > PATIENCE_MS * MILLISECOND) {
            break;
        }
    }
    return error_set(ENOTCONN, "neither a broker nor another client is within reach to give it a "
                               "descriptor of the heap");
}

int mailbox_fd_request(struct heap *heap)
{
    uint64_t number;
    if (getrandom(&number, sizeof number, 0) < 0)
        return error_from_errno("cannot draw a name for a socket");
    number |= MAILBOX_FD_SOCKET;
    int inbox = NEW_FD(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    if (inbox < 0)
        return error_from_errno("cannot make a socket to reach the broker");
    struct sockaddr_un address = mailbox_fd_address(number);
    int fd = bind(inbox, (struct sockaddr *)&address, sizeof address) == 0
                 ? converse(heap, inbox, number)
                 : error_from_errno("cannot bind a socket for the broker to reach");
    fd_close(inbox);
    return fd;
}

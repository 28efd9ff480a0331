/* Messages with descriptors, over SOCK_SEQPACKET. Failures set errno but no error text. */
#ifndef SHM_WIRE_PACKET_H
#define SHM_WIRE_PACKET_H

#include <stdalign.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "wire/protocol.h"

enum { PACKET_MAX_FDS = 3 };

/* Room for one incoming message. The kernel drops the bytes and descriptors that do not fit. */
struct packet {
    size_t length;
    int fds[PACKET_MAX_FDS]; /* -1 where none came */
    unsigned char bytes[PROTOCOL_MAX_BYTES];
    struct msghdr header;
    struct iovec vector;
    alignas(struct cmsghdr) unsigned char control[CMSG_SPACE(PACKET_MAX_FDS * sizeof(int))];
};

/* A path that does not fit is cut short. */
struct sockaddr_un packet_address(const char *path);

/* Whether the path fits in a sockaddr_un, which holds 107 bytes. */
bool packet_address_fits(const char *path);

/* Connects to the socket at `path`. One that does not fit is reached through /proc, and fails with
 * ENAMETOOLONG if that is not mounted. */
int packet_connect(int socket, const char *path);

/* Never blocks and never raises SIGPIPE. */
int packet_send(int socket, const void *bytes, size_t length, const int *fds, size_t fd_count);

/* For a receive that the event loop performs. The first gives the header to pass to recvmsg, and
 * the second reads the result. */
struct msghdr *packet_expect(struct packet *packet);
void packet_arrived(struct packet *packet, size_t length);

/* Never blocks. ECONNRESET if the peer has closed. Descriptors arrive close-on-exec. */
int packet_receive(int socket, struct packet *packet);

/* Makes the caller the owner of a descriptor, or gives -1. */
int packet_take_fd(struct packet *packet, size_t index);

/* Closes the descriptors that were not taken. */
void packet_close_fds(struct packet *packet);

#endif

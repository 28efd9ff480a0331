/* The broker's side of a request for a descriptor. After any failure the client asks again. */
#include "broker/upkeep/fd_requests.h"

#include <sys/random.h>
#include <unistd.h>

#include "os/procfd.h"
#include "wire/mailbox_fd.h"
#include "wire/packet.h"

static void withdraw(struct challenge *challenge)
{
    if (challenge->value)
        close(challenge->socket);
    challenge->value = 0;
}

static void send_challenge(struct fd_requests *requests, uint64_t number)
{
    uint64_t value = 0;
    if (getrandom(&value, sizeof value, GRND_NONBLOCK) < 0 || !(value &= ~MAILBOX_FD_SOCKET))
        return;
    int client = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (client < 0)
        return;
    struct challenge *challenge = &requests->challenges[requests->sent++ % OPEN_CHALLENGES];
    withdraw(challenge);
    *challenge = (struct challenge){value, client};
    struct sockaddr_un address = mailbox_fd_address(number);
    if (connect(client, (struct sockaddr *)&address, sizeof address) < 0 ||
        packet_send(client, &value, sizeof value, NULL, 0) < 0)
        withdraw(challenge);
}

static void send_descriptor(struct challenge *challenge, const struct heap *heap)
{
    int fd = procfd_reopen(heap->fd, O_RDWR);
    if (fd >= 0) {
        packet_send(challenge->socket, "", 1, &fd, 1);
        close(fd);
    }
    withdraw(challenge);
}

void fd_requests_step(struct fd_requests *requests, struct heap *heap)
{
    _Atomic uint64_t *mailbox = &heap->header->mailbox.fd_request;
    uint64_t post = atomic_load(mailbox) ? atomic_exchange(mailbox, 0) : 0;
    if (post & MAILBOX_FD_SOCKET)
        send_challenge(requests, post);
    for (unsigned i = 0; post && i < OPEN_CHALLENGES; i++)
        if (requests->challenges[i].value == post)
            send_descriptor(&requests->challenges[i], heap);
}

void fd_requests_close(struct fd_requests *requests)
{
    for (unsigned i = 0; i < OPEN_CHALLENGES; i++)
        withdraw(&requests->challenges[i]);
}

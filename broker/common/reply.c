/* Answering a request. */
#include "broker/common/reply.h"

#include <bsd/string.h>
#include <errno.h>

#include "heap/base/layout.h"
#include "os/error.h"
#include "wire/packet.h"

/* A reply that cannot be sent is dropped: its client has gone, or will ask again. */
int reply_success(int socket, const int *fds, size_t fd_count)
{
    struct reply reply = {.greeting = protocol_greeting(FORMAT_VERSION)};
    return packet_send(socket, &reply, sizeof reply, fds, fd_count);
}

void reply_error(int socket)
{
    struct reply reply = {.greeting = protocol_greeting(FORMAT_VERSION), .error = errno};
    strlcpy(reply.text, error_text(), sizeof reply.text);
    packet_send(socket, &reply, sizeof reply, NULL, 0);
}

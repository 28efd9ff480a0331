/* Carries the handoff across an exec, and messages from the broker to its keeper. */
#include "broker/common/handoff.h"

#include <bsd/stdlib.h>
#include <bsd/string.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "os/error.h"
#include "wire/packet.h"

/* The value is "LOCK LISTENER HEAP CONTROL START_REASON HAS_COMMAND PROGRAM". The name must not
 * change, because the keepers of earlier releases set it. */
#define HANDOFF_VARIABLE "SHMD_ESTATE"

enum { NUMBERS_BYTES = 80 };

static void set_descriptor_flags(const struct handoff *handoff, int flags)
{
    const int fds[] = {handoff->listener.lock, handoff->listener.socket, handoff->heap,
                       handoff->control};
    for (size_t i = 0; i < sizeof fds / sizeof *fds; i++)
        if (fds[i] >= 0)
            fcntl(fds[i], F_SETFD, flags);
}

int handoff_export(const struct handoff *handoff)
{
    char text[NUMBERS_BYTES + PATH_MAX];
    (void)snprintf(text, sizeof text, "%d %d %d %d %d %d %s", handoff->listener.lock,
                   handoff->listener.socket, handoff->heap, handoff->control, (int)handoff->reason,
                   (int)handoff->has_command, handoff->program);
    set_descriptor_flags(handoff, 0);
    return setenv(HANDOFF_VARIABLE, text, 1);
}

static int next_number(char **text)
{
    const char *word = strsep(text, " ");
    return word ? (int)strtonum(word, -1, INT_MAX, NULL) : -1;
}

bool handoff_import(struct handoff *handoff)
{
    const char *value = getenv(HANDOFF_VARIABLE);
    if (!value)
        return false;
    char text[NUMBERS_BYTES + PATH_MAX];
    char *rest = text;
    strlcpy(text, value, sizeof text);
    unsetenv(HANDOFF_VARIABLE);
    handoff->listener.lock = next_number(&rest);
    handoff->listener.socket = next_number(&rest);
    handoff->heap = next_number(&rest);
    handoff->control = next_number(&rest);
    handoff->reason = (enum start_reason)next_number(&rest);
    handoff->has_command = next_number(&rest) == 1;
    if (!rest)
        return false;
    strlcpy(handoff->program, rest, sizeof handoff->program);
    set_descriptor_flags(handoff, FD_CLOEXEC);
    return true;
}

int keeper_message_send(int control, enum keeper_message message, int fd)
{
    unsigned char byte = (unsigned char)message;
    if (packet_send(control, &byte, 1, &fd, fd >= 0 ? 1 : 0) < 0)
        return error_from_errno("cannot reach shmd's keeper process");
    return 0;
}

enum keeper_message keeper_message_receive(int control, int *fd)
{
    struct packet packet;
    *fd = -1;
    if (packet_receive(control, &packet) < 0)
        return errno == EAGAIN ? KEEPER_NONE : KEEPER_CLOSED;
    *fd = packet_take_fd(&packet, 0);
    packet_close_fds(&packet);
    return (enum keeper_message)packet.bytes[0];
}

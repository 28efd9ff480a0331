/* Carries the estate across an exec, and messages from the broker to its keeper. */
#include "broker/estate.h"

#include <bsd/stdlib.h>
#include <bsd/string.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "os/error.h"
#include "os/packet.h"

/* "LOCK LISTENER HEAP CONTROL OCCASION HAS_COMMAND PROGRAM" */
#define ESTATE_VARIABLE "SHMD_ESTATE"

enum { NUMBERS_BYTES = 80 };

static void set_descriptor_flags(const struct estate *estate, int flags)
{
    const int fds[] = {estate->claim.lock, estate->claim.listener, estate->heap, estate->control};
    for (size_t i = 0; i < sizeof fds / sizeof *fds; i++)
        if (fds[i] >= 0)
            fcntl(fds[i], F_SETFD, flags);
}

int estate_bequeath(const struct estate *estate)
{
    char text[NUMBERS_BYTES + PATH_MAX];
    (void)snprintf(text, sizeof text, "%d %d %d %d %d %d %s", estate->claim.lock,
                   estate->claim.listener, estate->heap, estate->control, (int)estate->occasion,
                   (int)estate->has_command, estate->program);
    set_descriptor_flags(estate, 0);
    return setenv(ESTATE_VARIABLE, text, 1);
}

static int next_number(char **text)
{
    const char *word = strsep(text, " ");
    return word ? (int)strtonum(word, -1, INT_MAX, NULL) : -1;
}

bool estate_inherit(struct estate *estate)
{
    const char *value = getenv(ESTATE_VARIABLE);
    if (!value)
        return false;
    char text[NUMBERS_BYTES + PATH_MAX];
    char *rest = text;
    strlcpy(text, value, sizeof text);
    unsetenv(ESTATE_VARIABLE);
    estate->claim.lock = next_number(&rest);
    estate->claim.listener = next_number(&rest);
    estate->heap = next_number(&rest);
    estate->control = next_number(&rest);
    estate->occasion = (enum occasion)next_number(&rest);
    estate->has_command = next_number(&rest) == 1;
    if (!rest)
        return false;
    strlcpy(estate->program, rest, sizeof estate->program);
    set_descriptor_flags(estate, FD_CLOEXEC);
    return true;
}

int control_send(int control, enum control message, int fd)
{
    unsigned char byte = (unsigned char)message;
    if (packet_send(control, &byte, 1, &fd, fd >= 0 ? 1 : 0) < 0)
        return error_from_errno("cannot reach shmd's keeper process");
    return 0;
}

enum control control_receive(int control, int *fd)
{
    struct packet packet;
    *fd = -1;
    if (packet_receive(control, &packet) < 0)
        return errno == EAGAIN ? CONTROL_NONE : CONTROL_CLOSED;
    *fd = packet_take_fd(&packet, 0);
    packet_close_fds(&packet);
    return (enum control)packet.bytes[0];
}

/* The event loop on poll. Every operation that one poll found ready is performed before the next
 * poll, so a busy descriptor starves no other. */
#include "broker/server/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdlib.h>

struct poll_loop {
    struct loop loop;
    size_t count;
    struct pollfd watched[LOOP_MAX_OPERATIONS];
    struct operation *operations[LOOP_MAX_OPERATIONS];
};

static void poll_submit(struct loop *loop, struct operation *operation)
{
    struct poll_loop *self = (struct poll_loop *)loop;
    self->watched[self->count] = (struct pollfd){.fd = operation->fd, .events = POLLIN};
    self->operations[self->count++] = operation;
}

/* Makes the system call. Returns false if it would block although poll reported it ready. */
static bool perform(struct operation *operation)
{
    ssize_t result = 0;
    if (operation->kind == OPERATION_ACCEPT)
        result = accept4(operation->fd, NULL, NULL, SOCK_CLOEXEC);
    else if (operation->kind == OPERATION_RECEIVE)
        result = recvmsg(operation->fd, operation->message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    operation->result = result < 0 ? -errno : (int)result;
    return operation->result != -EAGAIN;
}

static struct operation *complete_one(struct poll_loop *self)
{
    for (size_t i = 0; i < self->count; i++) {
        struct operation *operation = self->operations[i];
        bool ready = self->watched[i].revents != 0;
        self->watched[i].revents = 0;
        if (ready && perform(operation)) {
            self->count--;
            self->watched[i] = self->watched[self->count];
            self->operations[i] = self->operations[self->count];
            return operation;
        }
    }
    return NULL;
}

static struct operation *poll_next(struct loop *loop, int timeout_ms)
{
    struct poll_loop *self = (struct poll_loop *)loop;
    struct operation *operation = complete_one(self);
    if (!operation && poll(self->watched, self->count, timeout_ms) > 0)
        operation = complete_one(self);
    return operation;
}

static void poll_close(struct loop *loop)
{
    free(loop);
}

struct loop *loop_open_poll(int listener)
{
    struct poll_loop *self = calloc(1, sizeof *self);
    if (!self || fcntl(listener, F_SETFL, O_NONBLOCK) < 0) {
        free(self);
        return NULL;
    }
    self->loop = (struct loop){"poll", poll_submit, poll_next, poll_close};
    return &self->loop;
}

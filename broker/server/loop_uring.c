/* The event loop on io_uring. It uses only calls that liburing 2.1 has. */
#include "broker/server/loop.h"

#include <fcntl.h>
#include <liburing.h>
#include <poll.h>
#include <stdlib.h>

#ifdef IORING_FEAT_NATIVE_WORKERS

enum { MS_PER_SECOND = 1000, NS_PER_MS = 1000000 };

/* Both came by Linux 5.12, which is also the first to pass descriptors through a ring. */
#define NEEDED_FEATURES (IORING_FEAT_EXT_ARG | IORING_FEAT_NATIVE_WORKERS)

struct uring_loop {
    struct loop loop;
    struct io_uring ring;
};

static struct io_uring *ring_of(struct loop *loop)
{
    return &((struct uring_loop *)loop)->ring;
}

/* A connection wakes only one waiting accept, and a dead broker's accept stays on the listener for
 * some milliseconds. If that one were woken, the connection would sit in the queue until another
 * came. So we wait with a poll, which every connection wakes, and link the accept to it. */
static void poll_before_next(struct io_uring *ring, int fd)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(ring);
    io_uring_prep_poll_add(entry, fd, POLLIN);
    io_uring_sqe_set_data(entry, NULL);
    io_uring_sqe_set_flags(entry, IOSQE_IO_LINK);
}

static void uring_submit(struct loop *loop, struct operation *operation)
{
    if (operation->kind == OPERATION_ACCEPT)
        poll_before_next(ring_of(loop), operation->fd);
    /* The ring has entries for every operation that may be pending. */
    struct io_uring_sqe *entry = io_uring_get_sqe(ring_of(loop));
    switch (operation->kind) {
    case OPERATION_ACCEPT:
        io_uring_prep_accept(entry, operation->fd, NULL, NULL, SOCK_CLOEXEC);
        break;
    case OPERATION_RECEIVE:
        io_uring_prep_recvmsg(entry, operation->fd, operation->message, MSG_CMSG_CLOEXEC);
        break;
    case OPERATION_WAIT:
        io_uring_prep_poll_add(entry, operation->fd, POLLIN);
        break;
    }
    io_uring_sqe_set_data(entry, operation);
}

static struct operation *uring_next(struct loop *loop, int timeout_ms)
{
    struct io_uring *ring = ring_of(loop);
    struct io_uring_cqe *completion = NULL;
    if (io_uring_peek_cqe(ring, &completion) != 0) {
        struct __kernel_timespec timeout = {timeout_ms / MS_PER_SECOND,
                                            (long long)(timeout_ms % MS_PER_SECOND) * NS_PER_MS};
        io_uring_submit(ring);
        io_uring_wait_cqes(ring, &completion, 1, timeout_ms < 0 ? NULL : &timeout, NULL);
        if (io_uring_peek_cqe(ring, &completion) != 0)
            return NULL;
    }
    struct operation *operation = io_uring_cqe_get_data(completion);
    if (operation)
        operation->result = completion->res;
    io_uring_cqe_seen(ring, completion);
    return operation;
}

static void uring_close(struct loop *loop)
{
    io_uring_queue_exit(ring_of(loop));
    free(loop);
}

/* A seccomp filter may let a ring be made, and yet forbid entering it. */
static bool ring_works(struct uring_loop *uring)
{
    struct io_uring_cqe *completion = NULL;
    if ((uring->ring.features & NEEDED_FEATURES) != NEEDED_FEATURES)
        return false;
    io_uring_prep_nop(io_uring_get_sqe(&uring->ring));
    if (io_uring_submit(&uring->ring) != 1 || io_uring_wait_cqe(&uring->ring, &completion) != 0)
        return false;
    io_uring_cqe_seen(&uring->ring, completion);
    return true;
}

struct loop *loop_open_uring(int listener)
{
    struct uring_loop *uring = calloc(1, sizeof *uring);
    if (!uring || io_uring_queue_init(2 * LOOP_MAX_OPERATIONS, &uring->ring, 0) < 0) {
        free(uring);
        return NULL;
    }
    uring->loop = (struct loop){"io_uring", uring_submit, uring_next, uring_close};
    /* Some kernels fail an accept on a non-blocking listener, where others wait. */
    if (ring_works(uring) && fcntl(listener, F_SETFL, 0) == 0)
        return &uring->loop;
    uring_close(&uring->loop);
    return NULL;
}

#else

/* This liburing is older than Linux 5.12, so the broker runs on poll. */
struct loop *loop_open_uring(int listener)
{
    (void)listener;
    return NULL;
}

#endif

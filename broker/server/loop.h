/* The broker's event loop: operations are submitted, and come back completed. io_uring performs
 * them where it is allowed, and poll elsewhere. */
#ifndef SHM_BROKER_SERVER_LOOP_H
#define SHM_BROKER_SERVER_LOOP_H

#include <sys/socket.h>

enum { LOOP_MAX_OPERATIONS = 512 }; /* submitted and not yet returned */

enum operation_kind {
    OPERATION_ACCEPT,  /* the result is a close-on-exec descriptor */
    OPERATION_RECEIVE, /* the result is a length; shutdown(2) on the socket ends it early */
    OPERATION_WAIT     /* until the descriptor can be read */
};

/* It belongs to the loop from `submit` until `next` returns it. */
struct operation {
    enum operation_kind kind;
    int fd;
    struct msghdr *message; /* for OPERATION_RECEIVE */
    int result;             /* an errno, negated, on failure */
};

struct loop {
    const char *name;
    void (*submit)(struct loop *loop, struct operation *operation);

    /* A completed operation, or NULL after at most `timeout_ms` (-1 for no limit). */
    struct operation *(*next)(struct loop *loop, int timeout_ms);

    /* Abandons what is pending. The kernel may write to those messages a moment longer. */
    void (*close)(struct loop *loop);
};

/* NULL if the kernel forbids io_uring, or if it or liburing is too old to pass descriptors. */
struct loop *loop_open_uring(int listener);

/* NULL if memory runs out. */
struct loop *loop_open_poll(int listener);

#endif

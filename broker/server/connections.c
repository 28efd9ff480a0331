/* The broker's connections. A real client sends its request as soon as it has connected, so when
 * the table is full the oldest connection is closed. A client that loses its connection makes
 * another. */
#include "broker/server/connections.h"

#include <bsd/sys/queue.h>
#include <sys/resource.h>
#include <unistd.h>

#include "os/arithmetic.h"
#include "os/clock.h"
#include "os/error.h"

enum {
    RESERVED_FDS = 32, /* for the broker's own use, and for those that a reply carries */
    MIN_CONNECTIONS = 4,
    ACCEPT_RETRY_MS = 10,
};

_Static_assert(SERVER_MAX_CONNECTIONS * 2 <= LOOP_MAX_OPERATIONS, "room for accept and watches");

struct connection {
    struct operation receive; /* first, so that a completion leads back here */
    struct packet packet;
    uint64_t deadline; /* NEVER once it has been told to end */
    TAILQ_ENTRY(connection) link;
};

TAILQ_HEAD(connection_list, connection);

/* Static, because the kernel may write to a pending packet even after the loop is closed. */
static struct {
    struct loop *loop;
    server_handler handler;
    void *context;
    struct operation accept;
    uint64_t accept_at;          /* when to submit the accept; NEVER while it is pending */
    struct connection_list open; /* the oldest first */
    struct connection_list spare;
    struct connection table[SERVER_MAX_CONNECTIONS];
} server;

/* Returns how many connections RLIMIT_NOFILE allows. It raises that limit first, because
 * descriptors in replies that clients have not read yet count against it too. */
static size_t affordable_connections(void)
{
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    struct rlimit raised = {limit.rlim_max, limit.rlim_max};
    rlim_t fds = setrlimit(RLIMIT_NOFILE, &raised) == 0 ? limit.rlim_max : limit.rlim_cur;
    rlim_t count = fds > RESERVED_FDS ? (fds - RESERVED_FDS) / (1 + PACKET_MAX_FDS) : 0;
    if (count < MIN_CONNECTIONS)
        return MIN_CONNECTIONS;
    return count < SERVER_MAX_CONNECTIONS ? count : SERVER_MAX_CONNECTIONS;
}

int server_open(int listener, server_handler handler, void *context)
{
    size_t count = affordable_connections();
    server.loop = loop_open_uring(listener);
    if (!server.loop)
        server.loop = loop_open_poll(listener);
    if (!server.loop)
        return error_from_errno("cannot start the event loop");
    server.handler = handler;
    server.context = context;
    server.accept = (struct operation){.kind = OPERATION_ACCEPT, .fd = listener};
    server.accept_at = 0;
    TAILQ_INIT(&server.open);
    TAILQ_INIT(&server.spare);
    for (size_t i = 0; i < count; i++)
        TAILQ_INSERT_TAIL(&server.spare, &server.table[i], link);
    return 0;
}

const char *server_loop_name(void)
{
    return server.loop->name;
}

void server_watch(struct operation *watch)
{
    watch->kind = OPERATION_WAIT;
    server.loop->submit(server.loop, watch);
}

/* Shuts the connection for reading. Its pending receive then completes, with the request if one
 * had arrived. */
static void cut_short(struct connection *connection)
{
    shutdown(connection->receive.fd, SHUT_RD);
    connection->deadline = NEVER;
}

/* Cuts short the connections that are past their deadlines, and returns the next deadline. */
static uint64_t cut_the_overdue(uint64_t now)
{
    for (struct connection *oldest = TAILQ_FIRST(&server.open); oldest;
         oldest = TAILQ_NEXT(oldest, link)) {
        if (oldest->deadline <= now)
            cut_short(oldest);
        else if (oldest->deadline != NEVER)
            return oldest->deadline;
    }
    return NEVER;
}

static void accepted(int socket)
{
    server.accept_at = socket < 0 ? deadline_after(ACCEPT_RETRY_MS) : 0;
    if (socket < 0)
        return;
    struct connection *connection = TAILQ_FIRST(&server.spare);
    TAILQ_REMOVE(&server.spare, connection, link);
    TAILQ_INSERT_TAIL(&server.open, connection, link);
    connection->deadline = deadline_after(SERVER_SILENCE_MS);
    connection->receive = (struct operation){
        .kind = OPERATION_RECEIVE, .fd = socket, .message = packet_expect(&connection->packet)};
    server.loop->submit(server.loop, &connection->receive);
    if (TAILQ_EMPTY(&server.spare))
        cut_short(TAILQ_FIRST(&server.open));
}

static void received(struct connection *connection)
{
    int length = connection->receive.result;
    if (length >= 0)
        packet_arrived(&connection->packet, (size_t)length);
    if (length > 0)
        server.handler(connection->receive.fd, &connection->packet, server.context);
    packet_close_fds(&connection->packet);
    close(connection->receive.fd);
    TAILQ_REMOVE(&server.open, connection, link);
    TAILQ_INSERT_HEAD(&server.spare, connection, link);
}

struct operation *server_step(int timeout_ms)
{
    uint64_t now = clock_now();
    uint64_t wake_at = min_u64(deadline_after(timeout_ms), cut_the_overdue(now));
    if (!TAILQ_EMPTY(&server.spare)) {
        if (server.accept_at <= now) {
            server.loop->submit(server.loop, &server.accept);
            server.accept_at = NEVER;
        }
        wake_at = min_u64(wake_at, server.accept_at);
    }
    struct operation *done = server.loop->next(server.loop, deadline_left_ms(wake_at));
    if (!done || done->kind == OPERATION_WAIT)
        return done;
    if (done->kind == OPERATION_ACCEPT)
        accepted(done->result);
    else
        received((struct connection *)done);
    return NULL;
}

/* No receive may be pending when the table is used again, or the kernel could write into it. */
int server_move(int listener)
{
    while (!TAILQ_EMPTY(&server.open)) {
        cut_the_overdue(NEVER);
        server_step(SERVER_SILENCE_MS);
    }
    server_close();
    return server_open(listener, server.handler, server.context);
}

void server_close(void)
{
    if (server.loop)
        server.loop->close(server.loop);
    for (struct connection *each = TAILQ_FIRST(&server.open); each; each = TAILQ_NEXT(each, link))
        close(each->receive.fd);
}

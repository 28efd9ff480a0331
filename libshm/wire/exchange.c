/* One request and its reply. Nothing is sent before the peer is known to be trustworthy.
 *
 * The keeper holds the listening socket, so during a restart a connection waits in its queue. One
 * that the dead broker had accepted is reset, and is made again: every request may be repeated. */
#include "wire/exchange.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <stdbool.h>
#include <sys/time.h>
#include <unistd.h>

#include "heap/base/layout.h"
#include "os/clock.h"
#include "os/descriptor.h"
#include "os/error.h"

enum { RETRY_PAUSE_MS = 1, HAND_BACK_PAUSE_MS = 20, MS_PER_SECOND = 1000, US_PER_MS = 1000 };

/* How long to poll for a reply before sleeping. The reply usually comes in less time than an idle
 * CPU takes to wake. */
#define EAGER_WAIT (MILLISECOND / 4)

static int no_answer(const struct address *address)
{
    return error_set(ETIMEDOUT,
                     "the broker of '%s' does not answer; if shmd is stopped, continue it with "
                     "SIGCONT, and otherwise see its messages",
                     address->name);
}

static int older_broker(const struct address *address, uint32_t format)
{
    return error_set(EPROTO,
                     "the broker of '%s' has heap format version %u and this libshm has version "
                     "%d; end the programs that write to the heap with the older libshm, and then "
                     "run `shmctl restart`, which migrates it",
                     address->name, format, FORMAT_VERSION);
}

static int connect_failed(const struct address *address)
{
    switch (errno) {
    case ENOENT:
        return error_set(ENOENT,
                         "no broker serves the heap '%s' (there is no socket %s); start shmd, or "
                         "attach with SHM_ATTACH_CREATE",
                         address->name, address->shown);
    case ECONNREFUSED:
        return error_set(ENOENT,
                         "no broker serves the heap '%s' (its socket %s is stale); start shmd, "
                         "or attach with SHM_ATTACH_CREATE",
                         address->name, address->shown);
    case EACCES:
        return error_set(EACCES,
                         "user %u may not open the socket %s; start shmd with --allow-user or "
                         "--allow-group, in a directory that this user can enter",
                         (unsigned)geteuid(), address->shown);
    case ENAMETOOLONG:
        return error_set(ENAMETOOLONG,
                         "cannot reach the socket %s; a path of over 107 bytes needs /proc",
                         address->shown);
    case EAGAIN:
        return no_answer(address);
    default:
        return error_from_errno("cannot connect to %s", address->shown);
    }
}

/* A full queue blocks connect for as long as the socket's send timeout. */
static int connect_within(int socket, const struct address *address, int timeout_ms)
{
    struct timeval timeout = {0, 0}; /* for ever */
    if (timeout_ms >= 0)
        timeout = (struct timeval){timeout_ms / MS_PER_SECOND,
                                   (suseconds_t)(timeout_ms % MS_PER_SECOND) * US_PER_MS + 1};
    if (setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout) < 0 ||
        packet_connect(socket, address->path) < 0)
        return connect_failed(address);
    return 0;
}

/* Decides whether to trust a broker, from the directory that holds its socket. The directory's
 * owner is trusted. In a directory of ours or root's, so are we, root, and any user whom the owner
 * has let in, unless the directory is writable by everyone. */
static bool directory_vouches(const struct stat *directory, uid_t broker)
{
    if (directory->st_uid == broker)
        return true;
    if (directory->st_uid != 0 && directory->st_uid != geteuid())
        return false;
    return broker == 0 || broker == geteuid() || !(directory->st_mode & S_IWOTH);
}

static int check_server(int socket, const struct address *address, struct exchange *exchange)
{
    socklen_t size = sizeof exchange->server;
    if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &exchange->server, &size) < 0)
        return error_from_errno("cannot tell who listens on %s", address->shown);
    uid_t broker = exchange->server.uid;
    if (exchange->known_broker) {
        if (broker == *exchange->known_broker || broker == 0)
            return 0;
        return error_set(EACCES, "the socket %s now belongs to user %u; start shmd as user %u",
                         address->shown, (unsigned)broker, (unsigned)*exchange->known_broker);
    }
    struct stat directory;
    if (address_stat_directory(address, &directory) < 0)
        return -1;
    if (directory_vouches(&directory, broker))
        return 0;
    return error_set(EACCES,
                     "the socket %s belongs to user %u but its directory to user %u, so it may "
                     "be an impostor's; run shmd in a directory that belongs to its user",
                     address->shown, (unsigned)broker, (unsigned)directory.st_uid);
}

static bool wait_readable(int socket, uint64_t deadline)
{
    struct pollfd watched = {.fd = socket, .events = POLLIN};
    int ready = 0;
    for (uint64_t until = clock_now() + EAGER_WAIT; ready == 0 && clock_now() < until;) {
        sched_yield(); /* the broker may need this CPU */
        ready = poll(&watched, 1, 0);
    }
    if (ready > 0)
        return true;
    do
        ready = poll(&watched, 1, deadline_left_ms(deadline));
    while (ready < 0 && errno == EINTR);
    return ready > 0;
}

static int read_reply(int socket, const struct address *address, struct packet *packet,
                      uint64_t deadline)
{
    if (!wait_readable(socket, deadline))
        return no_answer(address);
    if (packet_receive(socket, packet) < 0)
        return error_from_errno("no reply came from %s", address->shown);
    struct reply reply;
    int result = protocol_parse_reply(&reply, packet->bytes, packet->length);
    if (result == 0 && reply.error == EPROTO && reply.greeting.format < FORMAT_VERSION)
        result = older_broker(address, reply.greeting.format);
    if (result == 0 && reply.error)
        result = error_set(reply.error, "%s", reply.text);
    if (result == 0 && (packet->header.msg_flags & MSG_CTRUNC))
        result = error_set(EMFILE, "no descriptor is free for the heap; raise `ulimit -n`");
    if (result < 0)
        packet_close_fds(packet);
    return result;
}

static int converse(int socket, const struct address *address, struct exchange *exchange,
                    uint64_t deadline)
{
    if (connect_within(socket, address, deadline_left_ms(deadline)) < 0 ||
        check_server(socket, address, exchange) < 0)
        return -1;
    uint32_t format = exchange->format ? exchange->format : FORMAT_VERSION;
    struct request request = {protocol_greeting(format), exchange->kind};
    size_t fd_count = exchange->kind == REQUEST_HAND_BACK ? 1 : 0;
    if (packet_send(socket, &request, sizeof request, &exchange->offered_fd, fd_count) < 0)
        return error_from_errno("cannot send to %s", address->shown);
    if (exchange->timeout_ms == 0)
        return 0;
    if (read_reply(socket, address, &exchange->reply, deadline) < 0)
        return -1;
    if (exchange->kind == REQUEST_STOP)
        wait_readable(socket, deadline); /* shmd's exit closes the connection */
    return 0;
}

static int attempt(const struct address *address, struct exchange *exchange, uint64_t deadline)
{
    int flags = SOCK_CLOEXEC | (exchange->timeout_ms == 0 ? SOCK_NONBLOCK : 0);
    int connection = NEW_FD(socket(AF_UNIX, SOCK_SEQPACKET | flags, 0));
    if (connection < 0)
        return error_from_errno("cannot make a socket to reach the broker");
    int result = converse(connection, address, exchange, deadline);
    int saved_errno = errno;
    close(connection);
    errno = saved_errno;
    return result;
}

int exchange_run(const struct address *address, struct exchange *exchange)
{
    uint64_t deadline = deadline_after(exchange->timeout_ms);
    packet_expect(&exchange->reply);
    while (attempt(address, exchange, deadline) < 0) {
        bool cut_off = errno == ECONNRESET || errno == EPIPE || errno == EINTR;
        bool heap_awaited = errno == EAGAIN && exchange->kind != REQUEST_STATUS;
        if (!cut_off && !heap_awaited)
            return -1;
        if (deadline_left_ms(deadline) == 0)
            return cut_off ? no_answer(address) : -1;
        poll(NULL, 0, cut_off ? RETRY_PAUSE_MS : HAND_BACK_PAUSE_MS);
    }
    return 0;
}

int exchange_by_name(const char *name, struct exchange *exchange)
{
    struct address address;
    return address_resolve(&address, name) < 0 ? -1 : exchange_run(&address, exchange);
}

/* The broker's requests and its life. This thread never takes one of the heap's locks once it
 * serves, so no client, however stopped or broken, can keep another from attaching. */
#include "broker/server/broker.h"

#include <bsd/string.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "broker/common/daemon.h"
#include "broker/common/reply.h"
#include "broker/common/signals.h"
#include "broker/heapfile/recovery.h"
#include "broker/heapfile/served_heap.h"
#include "broker/server/connections.h"
#include "broker/server/restore.h"
#include "command/cli.h"
#include "command/clients_file.h"
#include "migrate/migrate.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/procfd.h"
#include "os/size.h"

/* Removed files are looked for on a timer. If they were restored the moment that they went, `rm -r`
 * of the runtime directory would fail. */
enum { SEARCH_INTERVAL_MS = 250, CHECK_INTERVAL_MS = 250 };

struct broker {
    const struct options *options;
    struct handoff *handoff;
    struct pending_request *pending;
    struct served_heap served;
    struct operation signals;
    struct operation keeper; /* completes when the keeper has died */

    /* While there is no heap to serve: why not, and when to try again. */
    int not_serving_code;
    char not_serving_reason[PROTOCOL_TEXT_BYTES];
    uint64_t search_at;

    struct restorer restorer;
    uint64_t check_at;     /* when to look for removed files and for clients */
    uint64_t idle_exit_at; /* NEVER until a check finds no client, and again after each request */

    bool done;
    int status;
};

static bool serving(const struct broker *broker)
{
    return broker->served.upkeep != NULL;
}

static int refuse_not_serving(const struct broker *broker)
{
    return error_set(broker->not_serving_code, "%s", broker->not_serving_reason);
}

static void announce(const struct broker *broker)
{
    const struct options *options = broker->options;
    if (options->daemon && broker->handoff->reason == START_FIRST)
        daemon_start_log(&options->address);
    if (!broker->handoff->has_command)
        cli_say("serving %s with a limit of %s, on %s", options->address.shown,
                size_format(atomic_load(&broker->served.heap.header->mheap.limit)).text,
                server_loop_name());
    keeper_message_send(broker->handoff->control, KEEPER_READY, -1);
}

static void keep_heap(struct handoff *handoff, int fd)
{
    if (fd != handoff->heap) {
        handoff->heap = fd;
        keeper_message_send(handoff->control, KEEPER_HEAP, fd);
    }
}

/* Starts serving the heap behind `fd`, and takes ownership of `fd`. The keeper is sent a copy
 * before any client gets one. An older heap is kept at once, because it is migrated only after its
 * last writer has gone, and then no one else may have it. */
static int serve(struct broker *broker, int fd)
{
    struct handoff *handoff = broker->handoff;
    if (migration_is_needed(fd))
        keep_heap(handoff, fd);
    if (served_heap_begin(&broker->served, fd) < 0) {
        if (fd != handoff->heap)
            close(fd);
        return -1;
    }
    keep_heap(handoff, fd);
    broker->search_at = NEVER;
    announce(broker);
    return 0;
}

/* Looks for a heap to serve. If that fails in a broker that replaces a dead one, the broker stays
 * up, so that it can tell clients why and obey shmctl. */
static void search(struct broker *broker)
{
    int fd = broker->handoff->heap;
    if (fd < 0)
        fd = recovery_find_heap(broker->options, &broker->served.clients);
    if (fd >= 0 && serve(broker, fd) == 0)
        return;
    broker->not_serving_code = errno;
    if (strcmp(broker->not_serving_reason, error_text()) != 0)
        cli_fail();
    strlcpy(broker->not_serving_reason, error_text(), sizeof broker->not_serving_reason);
    broker->search_at = deadline_after(SEARCH_INTERVAL_MS);
    if (broker->not_serving_code != EAGAIN && broker->handoff->reason != START_REPLACEMENT) {
        broker->status = CLI_FAILED;
        broker->done = true;
    }
}

/* Every client gets descriptions of its own, so that none can disturb another's locks. */
static int share_heap(const struct broker *broker, int socket, enum request_kind kind)
{
    if (!serving(broker))
        return refuse_not_serving(broker);
    bool reader = kind == REQUEST_ATTACH_READONLY;
    int fds[] = {procfd_reopen(broker->handoff->heap, reader ? O_RDONLY : O_RDWR), -1, -1};
    _Static_assert(sizeof fds / sizeof *fds == 1 + CLIENTS_FILES, "the heap and the clients files");
    int locks = fds[0] < 0 ? -1 : 0;
    if (locks == 0 && kind != REQUEST_REOPEN)
        locks = name_clients_grant(&broker->served.clients, reader ? CLIENT_READER : CLIENT_WRITER,
                                   fds + 1);
    if (locks >= 0)
        reply_success(socket, fds, 1 + (size_t)locks);
    for (size_t i = 0; i < sizeof fds / sizeof *fds; i++)
        if (fds[i] >= 0)
            close(fds[i]);
    return locks < 0 ? -1 : 0;
}

static int take_back(struct broker *broker, int offered)
{
    bool expected = serving(broker) ? heap_is_file(&broker->served.heap, offered)
                                    : recovery_is_recorded(&broker->served.clients, offered);
    if (!expected)
        return error_set(ESTALE, "the name %s now belongs to another heap; detach and attach again",
                         broker->options->address.shown);
    if (serving(broker))
        return 0;
    if (broker->handoff->heap >= 0)
        return refuse_not_serving(broker);
    int fd = procfd_reopen(offered, O_RDWR);
    if (fd < 0)
        return -1;
    cli_say("a client has handed the heap back");
    return serve(broker, fd);
}

static void leave_with_request(struct broker *broker, enum keeper_message message, int asker)
{
    *broker->pending = (struct pending_request){message, asker};
    broker->done = true;
}

/* Passes a request to the keeper, which answers once it has carried it out. */
static int refer_to_keeper(struct broker *broker, enum keeper_message message, int socket)
{
    if (message == KEEPER_RESTART && broker->handoff->heap < 0)
        return error_set(ENOTCONN, "%s", broker->not_serving_reason);
    if (keeper_message_send(broker->handoff->control, message, socket) < 0)
        leave_with_request(broker, message, fcntl(socket, F_DUPFD_CLOEXEC, 0));
    return 0;
}

static int hand_over_to_new_shmd(struct broker *broker, int socket)
{
    struct pollfd keeper = {.fd = broker->handoff->control, .events = POLLIN};
    if (keeper.fd >= 0 && poll(&keeper, 1, 0) == 0)
        return error_set(EALREADY, "this broker has a keeper");
    leave_with_request(broker, KEEPER_RELIEVE, fcntl(socket, F_DUPFD_CLOEXEC, 0));
    return 0;
}

static int admit(const struct broker *broker, int socket, enum request_kind kind)
{
    uid_t uid = 0;
    enum access level = access_of_peer(&broker->options->access, socket, &uid);
    const char *path = broker->options->address.shown;
    if (level == ACCESS_NONE)
        return error_set(EACCES,
                         "user %u is not allowed to use %s; start shmd with --allow-user or "
                         "--allow-group",
                         (unsigned)uid, path);
    if (level < ACCESS_WRITE && (kind == REQUEST_ATTACH || kind == REQUEST_REOPEN))
        return error_set(EACCES, "user %u may only read %s; attach with SHM_ATTACH_READONLY",
                         (unsigned)uid, path);
    if (level < ACCESS_CONTROL &&
        (kind == REQUEST_STOP || kind == REQUEST_RESTART || kind == REQUEST_RELIEVE))
        return error_set(EACCES, "only user %u and root may stop or restart the shmd of %s",
                         (unsigned)geteuid(), path);
    return 0;
}

/* On success the reply has been sent, or is the keeper's to send. */
static int grant(struct broker *broker, int socket, enum request_kind kind, int offered)
{
    switch (kind) {
    case REQUEST_STOP:
        return refer_to_keeper(broker, KEEPER_STOP, socket);
    case REQUEST_RESTART:
        return refer_to_keeper(broker, KEEPER_RESTART, socket);
    case REQUEST_RELIEVE:
        return hand_over_to_new_shmd(broker, socket);
    case REQUEST_HAND_BACK:
        if (take_back(broker, offered) < 0)
            return -1;
        break;
    case REQUEST_STATUS:
        if (!serving(broker))
            return refuse_not_serving(broker);
        break;
    default:
        return share_heap(broker, socket, kind);
    }
    reply_success(socket, NULL, 0);
    return 0;
}

/* A broker that has no heap yet takes one back from a client of an older release too. */
static int parse(const struct broker *broker, const struct packet *packet, struct request *request)
{
    if (!serving(broker) &&
        protocol_parse_request(request, packet->bytes, packet->length, OLDEST_FORMAT_VERSION) ==
            0 &&
        request->kind == REQUEST_HAND_BACK)
        return 0;
    return protocol_parse_request(request, packet->bytes, packet->length, FORMAT_VERSION);
}

static void answer(int socket, struct packet *packet, void *context)
{
    struct request request;
    ((struct broker *)context)->idle_exit_at = NEVER;
    if (parse(context, packet, &request) < 0 || admit(context, socket, request.kind) < 0 ||
        grant(context, socket, request.kind, packet->fds[0]) < 0)
        reply_error(socket);
}

/* A terminal sends its signals to the keeper too, and the keeper decides what they mean. So a
 * broker that has a keeper acts only on SIGTERM. */
static void take_signals(struct broker *broker)
{
    for (struct signalfd_siginfo signal; signals_next(broker->signals.fd, &signal);) {
        if (broker->handoff->control < 0 && signal.ssi_signo != SIGCHLD)
            leave_with_request(broker, KEEPER_STOP, -1);
        else if (signal.ssi_signo == SIGTERM)
            broker->done = true;
    }
    server_watch(&broker->signals);
}

/* The broker goes on serving, because exiting would lose a heap that has no client just now. Only
 * a command's private heap ends with its keeper. */
static void lose_keeper(struct broker *broker)
{
    close(broker->handoff->control);
    broker->handoff->control = -1;
    if (broker->handoff->has_command)
        leave_with_request(broker, KEEPER_STOP, -1);
    else
        cli_say("the keeper has died, and the broker serves on; start shmd again, or run `shmctl "
                "restart`");
}

static void watch_keeper_and_signals(struct broker *broker)
{
    server_watch(&broker->signals);
    if (broker->handoff->control >= 0)
        server_watch(&broker->keeper);
}

/* The broker answers nothing after it has decided, so no client can attach to a heap that is about
 * to go. One that is too late finds no broker. */
static void stop_if_idle(struct broker *broker)
{
    if (!serving(broker) || served_heap_has_clients(&broker->served)) {
        broker->idle_exit_at = NEVER;
    } else if (broker->idle_exit_at == NEVER) {
        broker->idle_exit_at = clock_now() + broker->options->idle_exit_ms * MILLISECOND;
    } else if (clock_now() >= broker->idle_exit_at) {
        cli_say("stopping, because the heap has had no client for as long as --idle-exit allows");
        if (keeper_message_send(broker->handoff->control, KEEPER_STOP, -1) < 0)
            leave_with_request(broker, KEEPER_STOP, -1);
        broker->done = true;
    }
}

static void check(struct broker *broker)
{
    broker->check_at = deadline_after(CHECK_INTERVAL_MS);
    if (restore_runtime_files(&broker->restorer)) {
        if (server_move(broker->handoff->listener.socket) < 0) {
            broker->status = cli_fail();
            broker->done = true;
            return;
        }
        watch_keeper_and_signals(broker);
        broker->idle_exit_at = NEVER; /* clients may have been unable to attach */
    }
    if (broker->options->idle_exit_ms)
        stop_if_idle(broker);
}

static void take_step(struct broker *broker)
{
    int timeout_ms = deadline_left_ms(min_u64(broker->search_at, broker->check_at));
    const struct operation *event = timeout_ms == 0 ? NULL : server_step(timeout_ms);
    if (event == &broker->signals)
        take_signals(broker);
    else if (event == &broker->keeper)
        lose_keeper(broker);
    else if (timeout_ms == 0 && broker->search_at <= broker->check_at)
        search(broker);
    else if (timeout_ms == 0)
        check(broker);
}

int broker_run(const struct options *options, struct handoff *handoff,
               struct pending_request *pending)
{
    struct broker broker = {.options = options, .handoff = handoff, .pending = pending};
    *pending = (struct pending_request){KEEPER_NONE, -1};
    prctl(PR_SET_NAME, "shmd"); /* fexecve may have named it for a descriptor */
    broker.signals.fd = signals_open(NULL);
    broker.keeper.fd = handoff->control;
    if (broker.signals.fd < 0 || served_heap_open(&broker.served, options, handoff) < 0 ||
        server_open(handoff->listener.socket, answer, &broker) < 0)
        return cli_fail();
    watch_keeper_and_signals(&broker);
    broker.restorer = (struct restorer){.served = &broker.served, .handoff = handoff};
    broker.check_at = deadline_after(CHECK_INTERVAL_MS);
    broker.idle_exit_at = NEVER;

    while (!broker.done)
        take_step(&broker);
    server_close();
    if (served_heap_end(&broker.served, handoff->control) < 0)
        broker.status = cli_fail();
    close(broker.signals.fd);
    return broker.status;
}

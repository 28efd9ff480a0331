/* Connections that are not a well-behaved client's, on io_uring and with io_uring denied. */
#include <seccomp.h>

#include "broker/server/connections.h"
#include "heap/base/layout.h"
#include "tests/broker/helpers.h"

enum loop_kind { BEST_LOOP, POLL_LOOP, LOOP_KINDS };

/* More than the broker keeps open, and fewer than the usual `ulimit -n`. */
enum { CROWD = 3 * SERVER_MAX_CONNECTIONS, BROKERS_OWN_FDS = 32 };

static void deny(int system_call)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    require_ok(seccomp_rule_add(filter, SCMP_ACT_ERRNO(EPERM), system_call, 0));
    require_ok(seccomp_load(filter));
    seccomp_release(filter);
}

static pid_t start_broker(int loop)
{
    if (loop == POLL_LOOP)
        deny(SCMP_SYS(io_uring_setup));
    pid_t broker = broker_pid(shmd_start(NULL, "--limit 8M"));
    if (loop == POLL_LOOP)
        require_contains(shmd_log(), "on poll");
    leave_note_and_detach("served");
    return broker;
}

static struct request attach_request(void)
{
    return (struct request){protocol_greeting(FORMAT_VERSION), REQUEST_ATTACH};
}

static struct reply refusal_of(const void *bytes, size_t length)
{
    int connection = connect_to_broker();
    require_ok(packet_send(connection, bytes, length, NULL, 0));
    struct packet packet;
    struct reply reply;
    require(await_packet(connection, &packet));
    require_ok(protocol_parse_reply(&reply, packet.bytes, packet.length));
    require_eq(packet.fds[0], -1);
    close(connection);
    return reply;
}

START_TEST(a_wrong_version_is_refused_by_name)
{
    start_broker(_i);
    struct request request = attach_request();
    request.greeting.protocol = 77;
    struct reply reply = refusal_of(&request, sizeof request);
    require_eq(reply.error, EPROTO);
    require_contains(reply.text, "protocol version 77");
    request = attach_request();
    request.greeting.format = 88;
    reply = refusal_of(&request, sizeof request);
    require_eq(reply.error, EPROTO);
    require_contains(reply.text, "heap format version 88");
}
END_TEST

START_TEST(malformed_and_oversized_messages_are_refused)
{
    pid_t broker = start_broker(_i);
    static unsigned char message[100 * KIB];
    struct random random = random_stream(0);
    for (size_t length = 1; length < 2 * PROTOCOL_MAX_BYTES; length += 7) {
        for (size_t i = 0; i < length; i++)
            message[i] = (unsigned char)random_next(&random);
        require_eq(refusal_of(message, length).error, EBADMSG);
    }
    struct request request = attach_request();
    memcpy(message, &request, sizeof request);
    require_eq(refusal_of(message, sizeof message).error, EBADMSG);
    require_note("served");
    require(process_runs(broker));
}
END_TEST

static void send_copies_of(int fd, size_t length)
{
    enum { COPIES = 50 };
    struct cmsghdr *control = calloc(1, CMSG_SPACE(COPIES * sizeof fd));
    require(control);
    control->cmsg_len = CMSG_LEN(COPIES * sizeof fd);
    control->cmsg_level = SOL_SOCKET;
    control->cmsg_type = SCM_RIGHTS;
    for (size_t i = 0; i < COPIES; i++)
        memcpy(CMSG_DATA(control) + i * sizeof fd, &fd, sizeof fd);
    struct request request = {protocol_greeting(FORMAT_VERSION), REQUEST_HAND_BACK};
    struct msghdr header = {.msg_iov = &(struct iovec){&request, length},
                            .msg_iovlen = 1,
                            .msg_control = control,
                            .msg_controllen = control->cmsg_len};
    int connection = connect_to_broker();
    require_eq(sendmsg(connection, &header, 0), length);
    close(connection);
    free(control);
}

START_TEST(descriptors_pressed_on_the_broker_are_not_kept)
{
    start_broker(_i);
    int ends[2];
    require_ok(pipe(ends));
    send_copies_of(ends[1], sizeof(struct request));
    send_copies_of(ends[1], 1);
    send_copies_of(ends[1], 0);
    close(ends[1]);
    char byte = 0;
    require_eq(read(ends[0], &byte, 1), 0);
    require_note("served");
}
END_TEST

START_TEST(silent_connections_are_bounded_and_dropped_and_keep_no_one_out)
{
    pid_t broker = start_broker(_i);
    int crowd[CROWD];
    for (int i = 0; i < CROWD; i++)
        crowd[i] = connect_to_broker();
    require_note("served");
    require_le(count_descriptors(broker), SERVER_MAX_CONNECTIONS + BROKERS_OWN_FDS);
    struct packet packet;
    for (int i = 0; i < CROWD; i++)
        require(!await_packet(crowd[i], &packet));
}
END_TEST

START_TEST(a_broker_short_of_descriptors_still_admits_through_a_crowd)
{
    if (_i == POLL_LOOP)
        deny(SCMP_SYS(io_uring_setup));
    run_ok("ulimit -n 48 && shmd --daemon --limit 8M");
    for (int i = 0; i < CROWD; i++)
        connect_to_broker();
    heap_attach(NULL, 0);
}
END_TEST

static long data_kib(pid_t pid)
{
    const char *line = strstr(file_text(text_of("/proc/%d/status", (int)pid)), "RssAnon:");
    require(line);
    return strtol(line + strlen("RssAnon:"), NULL, 10);
}

/* Asks and never listens, asks nonsense, or hangs up. */
static void flood(int connections)
{
    struct request request = attach_request();
    for (int i = 0; i < connections; i++) {
        int connection = connect_to_broker();
        if (i % 3)
            packet_send(connection, &request, sizeof request / (size_t)(i % 3), NULL, 0);
        close(connection);
    }
}

START_TEST(a_flood_costs_the_broker_no_memory_and_keeps_no_one_out)
{
    enum { CONNECTIONS = 10000, SLACK_KIB = 1024 };
    pid_t broker = start_broker(_i);
    flood(CROWD);
    long before = data_kib(broker);
    pid_t flooder;
    IN_CHILD (flooder) {
        flood(CONNECTIONS);
    }
    while (process_runs(flooder))
        require_note("served");
    child_join(flooder);
    require_note("served");
    WAIT_UNTIL(count_descriptors(broker) <= BROKERS_OWN_FDS);
    require_le(data_kib(broker), before + SLACK_KIB);
}
END_TEST

START_TEST(a_ring_that_cannot_be_entered_also_means_poll)
{
    deny(SCMP_SYS(io_uring_enter));
    shmd_start(NULL, "--limit 8M");
    require_contains(shmd_log(), "on poll");
}
END_TEST

/* Answers one request as a broker of another release would. */
static void impersonate(int listener, const void *reply, size_t length)
{
    pid_t impostor;
    IN_CHILD (impostor) {
        struct packet packet;
        int connection = accept(listener, NULL, NULL);
        require(await_packet(connection, &packet));
        require_ok(packet_send(connection, reply, length, NULL, 0));
    }
}

START_TEST(a_client_names_what_is_wrong_with_a_reply)
{
    int listener = bound_socket(socket_path(), SOCK_SEQPACKET);
    require_ok(listen(listener, 1));
    struct greeting future = {PROTOCOL_MAGIC, 99, FORMAT_VERSION};
    impersonate(listener, &future, sizeof future);
    require_error(shm_attach(NULL, SHM_ATTACH_CREATE), NULL, EPROTO);
    require_contains(shm_last_error(), "the broker has protocol version 99");
    impersonate(listener, "220 ready", strlen("220 ready"));
    require_error(shm_attach(NULL, 0), NULL, EBADMSG);
    require_contains(shm_last_error(), "not shmd");
}
END_TEST

int main(void)
{
    const TTest *const on_both_loops[] = {
        a_wrong_version_is_refused_by_name,
        malformed_and_oversized_messages_are_refused,
        descriptors_pressed_on_the_broker_are_not_kept,
        silent_connections_are_bounded_and_dropped_and_keep_no_one_out,
        a_broker_short_of_descriptors_still_admits_through_a_crowd,
        a_flood_costs_the_broker_no_memory_and_keeps_no_one_out,
    };
    Suite *suite = suite_create("shmd connections");
    TCase *tests = add_case(suite, "connections");
    for (size_t i = 0; i < COUNT_OF(on_both_loops); i++)
        tcase_add_loop_test(tests, on_both_loops[i], BEST_LOOP, LOOP_KINDS);
    tcase_add_test(tests, a_ring_that_cannot_be_entered_also_means_poll);
    tcase_add_test(tests, a_client_names_what_is_wrong_with_a_reply);
    return run_suite(suite);
}

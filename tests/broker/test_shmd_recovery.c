/* The heap outlives the broker, the keeper, and both. */
#include <fcntl.h>
#include <linux/capability.h>
#include <sys/prctl.h>

#include "tests/broker/helpers.h"
#include "wire/exchange.h"

static void kill_broker(pid_t keeper)
{
    pid_t broker = broker_pid(keeper);
    require_ok(kill(broker, SIGKILL));
    WAIT_UNTIL(!process_runs(broker));
}

START_TEST(the_keeper_replaces_a_killed_broker_and_attaching_waits_for_it)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("kept");
    int descriptors = count_descriptors(keeper);
    for (int round = 0; round < 20; round++) {
        kill_broker(keeper);
        require_note("kept");
    }
    require_contains(shmd_log(), "the broker died");
    require_le(count_descriptors(keeper), descriptors + 2); /* it may not have settled yet */
    require_heap_sound();
}
END_TEST

START_TEST(an_attach_that_a_dying_broker_cuts_off_is_made_again)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("kept");
    pid_t client;
    IN_CHILD (client) {
        for (;;)
            require_note("kept");
    }
    struct random random = random_stream(0);
    for (int round = 0; round < 30; round++) {
        sleep_ms((int64_t)random_below(&random, 30));
        kill_broker(keeper);
    }
    child_kill(client);
}
END_TEST

START_TEST(a_lone_connection_just_after_a_restart_is_noticed)
{
    shmd_start(NULL, "--limit 8M");
    for (int round = 0; round < 100; round++) {
        struct exchange request = {.kind = REQUEST_RESTART, .timeout_ms = PATIENCE_MS};
        require_ok(exchange_by_name(NULL, &request));
        usleep(500); /* the new broker is asleep, and the old one's ring not yet gone */
        request.kind = REQUEST_STATUS;
        require_ok(exchange_by_name(NULL, &request));
    }
}
END_TEST

START_TEST(a_broker_outlives_its_keeper_and_restart_brings_one_back)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    pid_t orphan = broker_pid(keeper);
    leave_note_and_detach("kept");
    child_kill(keeper);
    require_note("kept");
    run_ok("shmctl restart");
    kill_broker(orphan);
    require_note("kept");
    run_ok("shmctl stop");
    WAIT_UNTIL(!process_runs(orphan));
}
END_TEST

START_TEST(a_new_shmd_relieves_a_broker_with_no_keeper)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    pid_t orphan = broker_pid(keeper);
    leave_note_and_detach("kept");
    child_kill(keeper);
    require_refusal("shmd --heap default -- true", 1, "already serves");
    keeper = shmd_launch("");
    while (process_runs(orphan))
        require_note("kept");
    kill_broker(keeper);
    require_note("kept");
    require_refusal("shmd", 1, "already serves");
}
END_TEST

START_TEST(a_broker_with_no_keeper_can_be_stopped)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    pid_t orphan = broker_pid(keeper);
    child_kill(keeper);
    run_ok("shmctl stop");
    require(!exists(socket_path()));
    WAIT_UNTIL(!process_runs(orphan));
}
END_TEST

START_TEST(a_log_that_no_one_reads_holds_up_no_restart)
{
    int log[2];
    require_ok(pipe2(log, O_NONBLOCK));
    while (write(log[1], "unread", strlen("unread")) > 0)
        continue;
    require_ok(fcntl(log[1], F_SETFL, 0));
    pid_t keeper = shmd_start(NULL, text_of("--limit 8M 2>/proc/self/fd/%d", log[1]));
    leave_note_and_detach("kept");
    kill_broker(keeper);
    require_note("kept");
}
END_TEST

START_TEST(a_stopped_broker_makes_a_request_time_out)
{
    pid_t broker = broker_pid(shmd_start(NULL, "--limit 8M"));
    require_ok(kill(broker, SIGSTOP));
    struct exchange status = {.kind = REQUEST_STATUS, .timeout_ms = 50};
    WAIT_UNTIL(exchange_by_name(NULL, &status) < 0);
    require_eq(errno, ETIMEDOUT);
    require_contains(shm_last_error(), "SIGCONT");
    require_ok(kill(broker, SIGCONT));
    heap_attach(NULL, 0);
}
END_TEST

START_TEST(a_new_shmd_takes_the_heap_from_a_survivor_that_has_several)
{
    shmd_start("other", "--limit 8M");
    leave_note(heap_attach("other", 0), "other");
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    leave_note(heap, "written with no broker");
    shmd_start(NULL, "--limit 32M");
    require_note("written with no broker");
    require_eq(stats_of(heap).limit_bytes, 32 * MIB);
    require_ok(shm_collect(heap));
    require_heap_sound();
}
END_TEST

START_TEST(a_reader_or_a_fork_child_is_survivor_enough)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("kept");
    static const unsigned kinds[] = {0, SHM_ATTACH_READONLY};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        shm_heap *heap = heap_attach(NULL, kinds[i]);
        pid_t heir;
        IN_CHILD (heir) {
            sleep_until_killed();
        }
        require_ok(shm_detach(heap));
        shmd_kill(keeper);
        keeper = shmd_start(NULL, "");
        require_note("kept");
        child_kill(heir);
    }
}
END_TEST

START_TEST(a_recovery_that_is_killed_is_resumed)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note(heap_attach(NULL, 0), "kept");
    struct random random = random_stream(0);
    for (int round = 0; round < 30; round++) {
        shmd_kill(keeper);
        keeper = shmd_launch("");
        usleep((useconds_t)random_below(&random, 10000));
    }
    kill_broker(keeper);
    await_log("recovered");
    require_note("kept");
    require_heap_sound();
}
END_TEST

START_TEST(a_heap_abandoned_for_a_new_one_is_never_mistaken_for_it)
{
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    shm_heap *old = heap_attach(NULL, 0);
    leave_note(old, "old");
    shmd_kill(keeper);
    keeper = shmd_start(NULL, "--limit 8M --new-heap");
    shm_heap *new = heap_attach(NULL, 0);
    leave_note(new, "new");
    require_error(shm_reconnect(old), -1, ESTALE);
    kill_broker(keeper);
    require_note("new");

    shmd_kill(keeper);
    keeper = shmd_start(NULL, "");
    require_note("new");
    require_ok(shm_detach(new));
    shmd_kill(keeper);
    shmd_start(NULL, "--limit 8M");
    require_error(shm_root_get(heap_attach(NULL, 0), "note"), 0, ENOENT);
}
END_TEST

/* Leaves a client whose descriptors no shmd can reach, and which reconnects when it gets mail. */
static pid_t strand_a_client(struct pipe_box orders)
{
    prctl(PR_CAPBSET_DROP, CAP_SYS_PTRACE); /* what lets root's shmd look anyway */
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    struct pipe_box attached = mailbox_new();
    pid_t client;
    IN_CHILD (client) {
        shm_heap *heap = heap_attach(NULL, 0);
        leave_note(heap, "stranded");
        require_ok(prctl(PR_SET_DUMPABLE, 0));
        mailbox_send(attached, 1);
        mailbox_receive(orders);
        require_ok(shm_reconnect(heap));
    }
    mailbox_receive(attached);
    shmd_kill(keeper);
    return client;
}

START_TEST(shmd_waits_for_a_heap_out_of_reach_to_be_handed_back)
{
    struct pipe_box orders = mailbox_new();
    pid_t client = strand_a_client(orders);
    pid_t launcher = shmd_launch("--daemon");
    await_log("waiting for one to hand it back");
    struct exchange attach = {.kind = REQUEST_STATUS, .timeout_ms = PATIENCE_MS};
    require_error(exchange_by_name(NULL, &attach), -1, EAGAIN);
    require_contains(shm_last_error(), "--new-heap");
    require(process_runs(launcher));
    mailbox_send(orders, 1);
    child_join(client);
    child_join(launcher);
    require_note("stranded");
}
END_TEST

START_TEST(a_waiting_shmd_can_be_stopped_and_starts_afresh_once_the_clients_end)
{
    pid_t client = strand_a_client(mailbox_new());
    pid_t keeper = shmd_launch("");
    await_log("waiting for one to hand it back");
    run_ok("shmctl stop");
    child_join(keeper);

    shmd_launch("--limit 8M");
    struct exchange status = {.kind = REQUEST_STATUS, .timeout_ms = PATIENCE_MS};
    WAIT_UNTIL(exchange_by_name(NULL, &status) < 0 && errno == EAGAIN);
    child_kill(client);
    require_error(shm_root_get(heap_attach(NULL, 0), "note"), 0, ENOENT);
}
END_TEST

/* Plays systemd until READY=1. Gives the descriptor that it was asked to store. */
static int manage_until_ready(int manager)
{
    int stored = -1;
    for (;;) {
        struct packet packet;
        require(await_packet(manager, &packet));
        const char *state = (const char *)packet.bytes;
        if (strcmp(state, "READY=1") == 0)
            return stored;
        if (strstr(state, "FDSTORE=1"))
            stored = packet_take_fd(&packet, 0);
    }
}

START_TEST(the_heap_comes_back_from_systemds_store)
{
    int manager = bound_socket(in_sandbox("notify"), SOCK_DGRAM);
    setenv("NOTIFY_SOCKET", in_sandbox("notify"), 1);
    pid_t keeper = shmd_launch("--limit 8M");
    int stored = manage_until_ready(manager);
    require(stored >= 0);
    leave_note_and_detach("stored");
    shmd_kill(keeper);

    IN_CHILD (keeper) {
        enum { FIRST_PASSED_FD = 3 };
        require_eq(dup2(stored, FIRST_PASSED_FD), FIRST_PASSED_FD);
        require_ok(fcntl(FIRST_PASSED_FD, F_SETFD, 0));
        execlp("sh", "sh", "-c", "LISTEN_PID=$$ LISTEN_FDS=1 exec shmd 2>/dev/null", NULL);
    }
    require_eq(manage_until_ready(manager), -1); /* replacing it would empty the store briefly */
    require_note("stored");
}
END_TEST

START_TEST(no_second_heap_starts_while_systemd_has_the_first)
{
    if (access("/dev/shm", W_OK) != 0)
        SKIP_TEST("needs /dev/shm");
    int manager = bound_socket(in_sandbox("notify"), SOCK_DGRAM);
    setenv("NOTIFY_SOCKET", in_sandbox("notify"), 1);
    setenv("FDSTORE", "2", 1);
    pid_t keeper = shmd_launch("--limit 8M");
    int name = manage_until_ready(manager); /* it is stored after the heap */
    shmd_stop(keeper);
    require_error(shm_attach(NULL, SHM_ATTACH_CREATE), NULL, ENOENT);
    require_contains(shm_last_error(), "a service that is restarting");
    close(name);
    heap_attach(NULL, SHM_ATTACH_CREATE);
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "shmd recovery", the_keeper_replaces_a_killed_broker_and_attaching_waits_for_it,
        an_attach_that_a_dying_broker_cuts_off_is_made_again,
        a_lone_connection_just_after_a_restart_is_noticed,
        a_broker_outlives_its_keeper_and_restart_brings_one_back,
        a_new_shmd_relieves_a_broker_with_no_keeper, a_broker_with_no_keeper_can_be_stopped,
        a_log_that_no_one_reads_holds_up_no_restart, a_stopped_broker_makes_a_request_time_out,
        a_new_shmd_takes_the_heap_from_a_survivor_that_has_several,
        a_reader_or_a_fork_child_is_survivor_enough, a_recovery_that_is_killed_is_resumed,
        a_heap_abandoned_for_a_new_one_is_never_mistaken_for_it,
        shmd_waits_for_a_heap_out_of_reach_to_be_handed_back,
        a_waiting_shmd_can_be_stopped_and_starts_afresh_once_the_clients_end,
        the_heap_comes_back_from_systemds_store, no_second_heap_starts_while_systemd_has_the_first);
}

/* Upgrading from the real release 1.0, which `make check-upgrade` builds. */
#include <fcntl.h>

#include "command/clients_file.h"
#include "migrate/journal.h"
#include "os/procfd.h"
#include "tests/broker/helpers.h"
#include "tests/stored/old_client.h"
#include "tests/support/sample_heap.h"
#include "wire/exchange.h"

static pid_t keeper;

static const char *old_command(const char *name)
{
    return text_of("%s/release/build/bin/%s", build_dir(), name);
}

static const char *log_of_shmd(void)
{
    return file_text(in_sandbox("shmd.log"));
}

/* Its path is a link, which install_new_shmd repoints. */
static void start_old_shmd(const char *arguments)
{
    run_ok("ln -sf %s %s", old_command("shmd"), in_sandbox("shmd"));
    keeper =
        run_in_background(text_of("%s %s", in_sandbox("shmd"), arguments), in_sandbox("shmd.log"));
    WAIT_UNTIL(run("%s gc", old_command("shmctl")).status == 0);
}

static void install_new_shmd(void)
{
    run_ok("ln -sf %s/bin/shmd %s", build_dir(), in_sandbox("shmd"));
}

struct old_client {
    pid_t pid;
    const char *log;
};

static struct old_client start_old_client(const char *role)
{
    static unsigned count;
    struct old_client client = {.log = in_sandbox(text_of("client-%u.log", ++count))};
    run_in_background(
        text_of("%s/release/old-client %s %u", build_dir(), role, (unsigned)test_seed() + count),
        client.log);
    WAIT_UNTIL(access(client.log, R_OK) == 0 && strchr(file_text(client.log), '\n'));
    require_contains(file_text(client.log), "ready ");
    client.pid = (pid_t)strtol(file_text(client.log) + strlen("ready "), NULL, 0);
    return client;
}

static const char *report_of(struct old_client client)
{
    size_t seen = strlen(file_text(client.log));
    require_ok(kill(client.pid, SIGUSR1));
    WAIT_UNTIL(strchr(file_text(client.log) + seen, '\n'));
    return file_text(client.log) + seen;
}

static void end(struct old_client client)
{
    require_ok(kill(client.pid, SIGKILL));
    WAIT_UNTIL(!process_runs(client.pid));
}

static shm_heap *require_migrated(void)
{
    shm_heap *heap;
    WAIT_UNTIL((heap = shm_attach(NULL, 0)) != NULL);
    ck_assert_str_eq(shm_ptr(heap, require_ref(shm_root_get(heap, NOTE_ROOT))), NOTE_TEXT);
    require_heap_sound();
    return heap;
}

static bool is_any_file(int fd, void *unused)
{
    (void)fd;
    (void)unused;
    return true;
}

static int memfd_of(pid_t pid)
{
    int fd = procfd_find(pid, PROCFD_MEMFDS, is_any_file, NULL);
    require(fd >= 0);
    return fd;
}

/* A new shmd looks for the name's last heap only while a client has this lock. */
static void count_as_reader(void)
{
    struct flock lock = {.l_type = F_RDLCK, .l_start = CLIENT_READER, .l_len = 1};
    int fd = open(text_of("%s.clients", socket_path()), O_RDONLY | O_CLOEXEC);
    require_ok(fcntl(fd, F_OFD_SETLK, &lock));
}

/* ---- Older clients ---- */

START_TEST(restart_names_older_writers_and_migrates_once_they_have_ended)
{
    start_old_shmd(_i ? text_of("--limit 8M --backing %s", in_sandbox("heap")) : "--limit 8M");
    struct old_client writer = start_old_client("write");
    const char *named = text_of("old-client (pid %d)", writer.pid);
    install_new_shmd();

    require_error(shm_attach(NULL, 0), NULL, EPROTO);
    require_contains(shm_last_error(), "run `shmctl restart`");
    require_eq(run("%s restart", old_command("shmctl")).status, 1);
    require_contains(log_of_shmd(), named);
    struct outcome refusal = run("shmctl restart");
    require_eq(refusal.status, 1);
    require_contains(refusal.err, named);
    require_contains(refusal.err, "end them and run `shmctl restart` again");
    require_contains(report_of(writer), "root same");
    run_ok("%s gc && %s --check", old_command("shmctl"), old_command("shmstat"));
    if (_i) {
        json_object *summary = shmstat_json(text_of("--file %s", in_sandbox("heap")));
        ck_assert_str_eq(text_at(summary, "/clients/0/state"), "alive");
    }

    end(writer);
    run_ok("%s restart", _i ? old_command("shmctl") : "shmctl");
    require_eq(stats_of(require_migrated()).limit_bytes, 8 * MIB);
    require_contains(run("%s/release/old-client write", build_dir()).out,
                     "start the program again");
    require_ok(kill(broker_pid(keeper), SIGKILL));
    require_migrated();
    run_ok("shmctl stop");
}
END_TEST

START_TEST(a_fork_child_that_has_made_no_call_is_a_writer_too)
{
    start_old_shmd("--limit 8M");
    struct old_client child = start_old_client("fork");
    install_new_shmd();
    WAIT_UNTIL(strstr(run("shmctl restart").err, "writers with the older libshm are attached"));
    require_contains(report_of(child), "root same");
    end(child);
    run_ok("shmctl restart");
    require_migrated();
}
END_TEST

START_TEST(an_older_reader_keeps_its_pointers_and_finds_nothing_new)
{
    start_old_shmd("--limit 8M");
    end(start_old_client("write"));
    struct old_client reader = start_old_client("read");
    require_contains(report_of(reader), "root same");
    install_new_shmd();
    run_ok("shmctl restart");

    shm_heap *heap = require_migrated();
    churn(heap, 0, 2000);
    require_ok(shm_collect(heap));
    require_contains(report_of(reader), "text \"" NOTE_TEXT "\", root absent, size 0");
}
END_TEST

START_TEST(a_new_shmd_waits_for_older_survivors_and_keeps_their_heap)
{
    start_old_shmd("--limit 8M");
    struct old_client writer = start_old_client("write");
    shmd_kill(keeper);
    keeper = run_in_background("shmd", in_sandbox("shmd.log"));
    WAIT_UNTIL(strstr(log_of_shmd(), text_of("(pid %d); shmd is waiting", writer.pid)));
    require_refusal("shmctl restart", 1, text_of("(pid %d); shmd is waiting", writer.pid));
    require_contains(report_of(writer), "root same");

    pid_t broker = broker_pid(keeper);
    child_stop(keeper);
    require_ok(kill(broker, SIGKILL));
    end(writer);
    require_ok(kill(keeper, SIGCONT));
    require_migrated();
}
END_TEST

START_TEST(an_older_client_can_hand_back_a_heap_that_is_out_of_reach)
{
    start_old_shmd("--limit 8M");
    end(start_old_client("write"));
    int ends[2], fd = memfd_of(keeper);
    require_ok(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends));
    require_ok(packet_send(ends[0], "", 1, &fd, 1)); /* no process has a descriptor in flight */
    require_ok(close(fd));
    count_as_reader();
    shmd_kill(keeper);
    shmd_launch("");
    await_log("out of reach");

    struct packet packet;
    require(await_packet(ends[1], &packet));
    struct exchange offer = {.kind = REQUEST_HAND_BACK,
                             .timeout_ms = PATIENCE_MS,
                             .offered_fd = packet.fds[0],
                             .format = OLDEST_FORMAT_VERSION};
    require_ok(exchange_by_name(NULL, &offer));
    require_migrated();
}
END_TEST

START_TEST(a_heap_from_systemds_store_is_migrated)
{
    start_old_shmd("--limit 8M");
    end(start_old_client("write"));
    int stored = procfd_reopen(memfd_of(keeper), O_RDWR);
    shmd_kill(keeper);
    require_ok(fcntl(stored, F_SETFD, 0));
    run_in_background(text_of("sh -c 'LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=heap exec shmd "
                              "3<>/proc/self/fd/%d'",
                              stored),
                      in_sandbox("shmd.log"));
    require_migrated();
}
END_TEST

/* ---- Kills ---- */

START_TEST(the_release_refuses_an_interrupted_migration_and_restart_resumes_it)
{
    start_old_shmd("--limit 8M");
    end(start_old_client("write"));
    /* The fifth sync follows the first stage. */
    run_ok("cd %s && rm shmd && printf '#!/bin/sh\\nexec strace -o /dev/null -e "
           "inject=fdatasync:signal=KILL:when=5 shmd \"$@\"\\n' >shmd && chmod +x shmd",
           runtime_dir());
    require_contains(run("shmctl restart").err, "run `shmctl restart` again to resume it");
    require_contains(run("%s/release/old-client write", build_dir()).out, "format version 2");
    install_new_shmd();
    run_ok("shmctl restart");
    require_migrated();
}
END_TEST

enum moment { IN_PREPARE = V1_GC_PREPARE, IN_MARK, IN_SWEEP, IN_TRANSACTION, IN_DOUBT, SCAVENGING };

static bool has_come(const struct v1_header *header, enum moment moment)
{
    switch (moment) {
    case IN_TRANSACTION:
        return header->mheap.undo_count > 3; /* the first few entries often change no table */
    case IN_DOUBT:
        return header->roots.in_doubt[0] != 0;
    case SCAVENGING:
        return header->mheap.scavenging_pages > 0;
    default:
        return header->gc.state % (1 << GC_PHASE_BITS) == moment;
    }
}

static bool has_come_in(int fd, enum moment moment)
{
    struct v1_header header;
    require_eq(pread(fd, &header, sizeof header, 0), sizeof header);
    return has_come(&header, moment);
}

/* Lets the client and the broker run, and stops both, until they are caught at such a moment. */
static void stop_at(enum moment moment, pid_t client, pid_t broker)
{
    enum { LOOKS = 2000 };
    int fd = memfd_of(keeper);
    for (int64_t began = now_ms();; require(now_ms() - began < PATIENCE_MS)) {
        for (int look = 0; look < LOOKS && !has_come_in(fd, moment);)
            look++;
        require(kill(broker, SIGSTOP) == 0 && kill(client, SIGSTOP) == 0);
        wait_until_stopped(broker);
        wait_until_stopped(client);
        if (has_come_in(fd, moment))
            return;
        require(kill(broker, SIGCONT) == 0 && kill(client, SIGCONT) == 0);
        usleep(LOOKS / 4);
    }
}

/* Drops the chains, and expects each of their links on the channel exactly once. */
static void require_chains_are_finalized(shm_heap *heap)
{
    shm_ref chains = require_ref(shm_root_get(heap, CHAINS_ROOT));
    shm_ref finalized = require_ref(shm_root_get(heap, FINALIZED_ROOT));
    uint64_t awaited = 0;
    require_ok(shm_enter(heap));
    for (size_t i = 0; i < CHAINS; i++) {
        for (shm_ref ref = shm_load(heap, chains, i); ref; ref = shm_load(heap, ref, 0)) {
            struct chain_link *link = shm_ptr(heap, ref);
            require(is_live(heap, ref) && link->self == ref);
            link->self = 1;
            awaited++;
        }
    }
    require_ok(shm_leave(heap));
    require(awaited > 0 && awaited % CHAIN_LINKS == 0);

    require_ok(shm_root_remove(heap, CHAINS_ROOT));
    for (int64_t began = now_ms(); awaited > 0; require(now_ms() - began < PATIENCE_MS)) {
        shm_ref ref = shm_chan_recv(heap, finalized, 0);
        if (!ref) {
            require_ok(shm_collect(heap));
            continue;
        }
        struct chain_link *link = shm_ptr(heap, ref);
        require(link->self == ref || link->self == 1);
        awaited -= link->self == 1;
        link->self = 0;
        require_ok(shm_release(heap, ref));
    }
}

START_TEST(a_heap_whose_writer_and_broker_were_killed_at_work_comes_through)
{
    require_ok(setenv("SHM_PROFILE", "on", 1) || setenv("SHM_PROFILE_INTERVAL", "4096", 1));
    start_old_shmd("--limit 64M --gc-percent 10");
    struct old_client client = start_old_client("churn");
    require_ok(unsetenv("SHM_PROFILE"));
    pid_t broker = broker_pid(keeper);
    stop_at((enum moment)(IN_PREPARE + _i % SCAVENGING), client.pid, broker);
    const char *file = text_of("/proc/%d/fd/%d", getpid(), memfd_of(keeper));
    count_as_reader();
    shmd_kill(keeper);
    end(client);

    run_ok("%s --check --file %s", old_command("shmstat"), file);
    run_ok("shmstat --check --file %s", file);
    shmd_start(NULL, "");
    shm_heap *heap = require_migrated();
    require_ok(shm_collect(heap));
    require_heap_sound();
    require_chains_are_finalized(heap);
    require_ok(shm_flush(heap));
    require_ok(shm_trim(heap));
    run_ok("shmstat --check --strict");
    require_eq(shmstat_number("damage_reports"), 0);
}
END_TEST

int main(void)
{
    enum { ROUNDS = 2, SOAK_ROUNDS = 50 };
    Suite *suite = suite_create("upgrade");
    TCase *tests = add_case(suite, "upgrade");
    tcase_add_loop_test(tests, restart_names_older_writers_and_migrates_once_they_have_ended, 0, 2);
    tcase_add_test(tests, a_fork_child_that_has_made_no_call_is_a_writer_too);
    tcase_add_test(tests, an_older_reader_keeps_its_pointers_and_finds_nothing_new);
    tcase_add_test(tests, a_new_shmd_waits_for_older_survivors_and_keeps_their_heap);
    tcase_add_test(tests, an_older_client_can_hand_back_a_heap_that_is_out_of_reach);
    tcase_add_test(tests, a_heap_from_systemds_store_is_migrated);
    tcase_add_test(tests, the_release_refuses_an_interrupted_migration_and_restart_resumes_it);
    tcase_add_loop_test(tests, a_heap_whose_writer_and_broker_were_killed_at_work_comes_through, 0,
                        SCAVENGING * (soaking() ? SOAK_ROUNDS : ROUNDS));
    return run_suite(suite);
}

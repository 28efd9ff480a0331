/* The keeper. It has at most one broker at a time: the next starts only once the last is reaped. */
#include "broker/keeper/keeper.h"

#include <bsd/string.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/wait.h>
#include <unistd.h>

#include "broker/common/daemon.h"
#include "broker/common/reply.h"
#include "broker/common/signals.h"
#include "broker/common/spare_file.h"
#include "broker/keeper/backoff.h"
#include "broker/keeper/launch.h"
#include "broker/keeper/systemd.h"
#include "command/cli.h"
#include "command/socket_files.h"
#include "heap/base/heap.h"
#include "os/clock.h"
#include "os/error.h"
#include "wire/protocol.h"

enum {
    EXIT_PATIENCE_MS = 30000, /* not counting the time to write out a backing file */
    UPGRADE_PATIENCE_MS = 10000,
    FORK_RETRY_MS = 1000,
};

struct keeper {
    const struct options *options;
    struct handoff handoff;
    int signals;
    sigset_t original_mask;
    int launcher; /* the pipe to `shmd --daemon`, until clients can attach */
    int spare;    /* the spare clients file, or -1. Its lock keeps the name between brokers. */
    int program;  /* the executable that brokers are made from */
    int upgrade;  /* the new executable until it has served, or -1 */

    pid_t broker; /* 0 between brokers */
    uint64_t broker_born;
    uint64_t alarm; /* when to start a broker if there is none, else when to kill it */
    struct backoff backoff;
    bool syncing;       /* the broker is writing out the backing file */
    bool sync_failed;   /* never reset, because the kernel reports a lost write only once */
    bool clean_exit;    /* the last broker exited with 0 */
    struct stat stored; /* the heap that systemd's descriptor store had at the start, or zeroes */

    int restart_asker; /* connections that await an answer, or -1 */
    int stop_asker;
    bool restarting; /* the old broker is exiting so that the new executable can start */
    bool stopping;

    pid_t command; /* 0 unless it runs */
    int status;    /* shmd's own */
};

static void replace_fd(int *slot, int fd)
{
    if (*slot >= 0)
        close(*slot);
    *slot = fd;
}

static void ask_broker_to_exit(struct keeper *keeper)
{
    if (keeper->syncing)
        return; /* it is already on its way out */
    keeper->alarm = keeper->broker ? deadline_after(EXIT_PATIENCE_MS) : 0;
    if (keeper->broker) {
        /* SIGCONT goes first. A leak checker stops the process to examine it as it exits, and a
         * SIGCONT sent after SIGTERM could undo that stop. */
        kill(keeper->broker, SIGCONT);
        kill(keeper->broker, SIGTERM);
    }
}

static void begin_stop(struct keeper *keeper)
{
    if (!keeper->stopping)
        ask_broker_to_exit(keeper);
    keeper->stopping = true;
}

static void fail(struct keeper *keeper)
{
    keeper->status = CLI_FAILED;
    begin_stop(keeper);
}

/* Reports the latest error in the log and to whoever asked for the restart. */
static void abandon_upgrade(struct keeper *keeper)
{
    cli_fail();
    reply_error(keeper->restart_asker);
    replace_fd(&keeper->restart_asker, -1);
    replace_fd(&keeper->upgrade, -1);
    keeper->handoff.reason = START_REPLACEMENT;
}

static void begin_upgrade(struct keeper *keeper, int asker)
{
    if (keeper->stopping) {
        replace_fd(&asker, -1);
        return;
    }
    replace_fd(&keeper->restart_asker, asker);
    replace_fd(&keeper->upgrade, open(keeper->handoff.program, O_PATH | O_CLOEXEC));
    if (keeper->upgrade < 0) {
        error_from_errno("the old broker keeps serving; cannot open %s", keeper->handoff.program);
        abandon_upgrade(keeper);
        return;
    }
    keeper->handoff.reason = START_UPGRADE;
    keeper->restarting = keeper->handoff.control >= 0;
    ask_broker_to_exit(keeper);
}

static void start_broker(struct keeper *keeper)
{
    bool upgrading = keeper->handoff.reason == START_UPGRADE;
    pid_t pid = launch_broker(keeper->options, &keeper->handoff,
                              upgrading ? keeper->upgrade : keeper->program);
    if (pid < 0) {
        cli_fail();
        keeper->alarm = deadline_after(FORK_RETRY_MS);
        if (keeper->handoff.reason == START_FIRST)
            fail(keeper);
        return;
    }
    keeper->broker = pid;
    keeper->broker_born = clock_now();
    keeper->alarm = upgrading ? deadline_after(UPGRADE_PATIENCE_MS) : NEVER;
}

static bool supervised(const struct options *options)
{
    return !options->daemon && !options->command;
}

/* Replacing the stored heap takes two messages, and a kill between them would leave the store
 * empty. So a heap that is there already is left alone. */
static void store_heap(const struct keeper *keeper)
{
    struct stat heap;
    if (fstat(keeper->handoff.heap, &heap) < 0 || heap.st_dev != keeper->stored.st_dev ||
        heap.st_ino != keeper->stored.st_ino)
        systemd_store_heap(keeper->handoff.heap, &keeper->options->address);
}

static void announce_service(struct keeper *keeper)
{
    const struct options *options = keeper->options;
    if (options->daemon) {
        daemon_start_log(&options->address);
        daemon_release_launcher(keeper->launcher);
    } else if (options->command) {
        pid_t command = launch_command(options, &keeper->original_mask);
        if (command > 0) {
            keeper->command = command;
        } else {
            cli_fail();
            fail(keeper);
        }
    } else {
        if (!options->backing[0])
            store_heap(keeper);
        systemd_notify("READY=1");
    }
}

static void hold_spare_file(struct keeper *keeper)
{
    if (keeper->spare >= 0 && !file_was_removed(keeper->spare))
        return;
    struct spare_file spare = spare_file_of(&keeper->options->address);
    replace_fd(&keeper->spare, spare_file_hold(&spare, HOLDER_KEEPER));
}

static void broker_ready(struct keeper *keeper)
{
    hold_spare_file(keeper);
    if (keeper->stopping || keeper->restarting)
        return;
    keeper->alarm = NEVER;
    if (keeper->handoff.reason == START_FIRST)
        announce_service(keeper);
    if (keeper->handoff.reason == START_UPGRADE) {
        replace_fd(&keeper->program, keeper->upgrade);
        keeper->upgrade = -1;
        reply_success(keeper->restart_asker, NULL, 0);
        replace_fd(&keeper->restart_asker, -1);
    }
    keeper->handoff.reason = START_REPLACEMENT;
}

static void obey(struct keeper *keeper, enum keeper_message message, int fd)
{
    switch (message) {
    case KEEPER_HEAP:
        replace_fd(&keeper->handoff.heap, fd);
        break;
    case KEEPER_READY:
        broker_ready(keeper);
        break;
    case KEEPER_STOP:
        replace_fd(&keeper->stop_asker, fd);
        begin_stop(keeper);
        break;
    case KEEPER_RESTART:
        begin_upgrade(keeper, fd);
        break;
    case KEEPER_SYNCING:
        keeper->syncing = true;
        keeper->alarm = NEVER;
        break;
    case KEEPER_LOCK:
        replace_fd(&keeper->handoff.listener.lock, fd);
        break;
    case KEEPER_LISTENER:
        replace_fd(&keeper->handoff.listener.socket, fd);
        break;
    case KEEPER_REOPEN:
        hold_spare_file(keeper);
        if (keeper->options->daemon)
            daemon_restore_log(&keeper->options->address);
        break;
    case KEEPER_CLOSED:
        replace_fd(&keeper->handoff.control, -1);
        break;
    default:
        replace_fd(&fd, -1);
    }
}

static void hear_broker(struct keeper *keeper)
{
    while (keeper->handoff.control >= 0) {
        int fd = -1;
        enum keeper_message message = keeper_message_receive(keeper->handoff.control, &fd);
        if (message == KEEPER_NONE)
            return;
        obey(keeper, message, fd);
    }
}

static void describe_death(int wait_status, const char *consequence)
{
    if (WIFSIGNALED(wait_status))
        cli_say("the broker died (%s); %s", strsignal(WTERMSIG(wait_status)), consequence);
    else
        cli_say("the broker exited with status %d; %s", WEXITSTATUS(wait_status), consequence);
}

static void broker_ended(struct keeper *keeper, int wait_status)
{
    keeper->alarm = 0;
    keeper->clean_exit = wait_status == 0;
    keeper->sync_failed |= keeper->syncing && launch_exit_status(wait_status) == CLI_FAILED;
    keeper->syncing = false;
    bool killed = WIFSIGNALED(wait_status) && WTERMSIG(wait_status) == SIGKILL;
    if (keeper->stopping || keeper->restarting) {
        keeper->restarting = false;
    } else if (keeper->handoff.reason == START_UPGRADE) {
        error_set(ENOEXEC,
                  "%s did not start serving (see shmd's messages), so the previous program serves "
                  "again; install a working shmd of the same heap format",
                  keeper->handoff.program);
        abandon_upgrade(keeper);
    } else if (keeper->handoff.reason == START_FIRST && !killed) {
        if (launch_exit_status(wait_status) != CLI_FAILED) /* else it has said why */
            describe_death(wait_status, "giving up");
        fail(keeper);
    } else {
        uint64_t lived_ms = (clock_now() - keeper->broker_born) / MILLISECOND;
        keeper->alarm = deadline_after(backoff_delay_ms(&keeper->backoff, wait_status, lived_ms));
        describe_death(wait_status, "starting another");
    }
}

static void reap_children(struct keeper *keeper)
{
    int wait_status = 0;
    for (pid_t pid; (pid = waitpid(-1, &wait_status, WNOHANG)) > 0;) {
        if (pid == keeper->broker) {
            /* Cleared first, so that acting on its last messages cannot signal a reused PID. */
            keeper->broker = 0;
            hear_broker(keeper);
            replace_fd(&keeper->handoff.control, -1);
            broker_ended(keeper, wait_status);
        } else if (pid == keeper->command) {
            keeper->command = 0;
            keeper->status = launch_exit_status(wait_status);
            begin_stop(keeper);
        }
    }
}

static void take_signal(struct keeper *keeper, const struct signalfd_siginfo *signal)
{
    int number = (int)signal->ssi_signo;
    if (number == SIGCHLD) {
        reap_children(keeper);
    } else if (keeper->command) {
        /* The terminal sends its signals to the command as well, so those are not passed on. */
        if (signal->ssi_code != SI_KERNEL)
            kill(keeper->command, number);
    } else {
        if (keeper->options->command && !keeper->stopping)
            keeper->status = launch_exit_status(W_EXITCODE(0, number));
        begin_stop(keeper);
    }
}

static void await_event(struct keeper *keeper)
{
    struct pollfd watched[] = {{keeper->signals, POLLIN, 0}, {keeper->handoff.control, POLLIN, 0}};
    poll(watched, sizeof watched / sizeof *watched, deadline_left_ms(keeper->alarm));
    hear_broker(keeper);
    for (struct signalfd_siginfo signal; signals_next(keeper->signals, &signal);)
        take_signal(keeper, &signal);
}

/* Fails unless the brokers did all that a backing file needs at a stop. */
static int check_final_sync(const struct keeper *keeper)
{
    struct identity heap;
    if ((keeper->clean_exit && !keeper->sync_failed) || keeper->handoff.reason == START_FIRST ||
        heap_identify(keeper->handoff.heap, &heap) < 0 || !(heap.flags & HEAP_FILE_BACKED))
        return 0;
    return error_set(EIO,
                     "shmd has stopped, but its backing file was not written out, because %s; the "
                     "heap in it may not survive a reboot",
                     keeper->sync_failed ? "the write failed (see shmd's messages)"
                                         : "the broker died");
}

/* Gives up the heap and the name. Fails if the final sync did. */
static int wind_up(struct keeper *keeper)
{
    const struct options *options = keeper->options;
    int synced = check_final_sync(keeper);
    if (synced < 0)
        cli_fail(); /* and the log is kept, since it has the cause */
    else if (listener_has_name(&keeper->handoff.listener, &options->address))
        socket_file_remove(&options->address, LOG_FILE);
    char failure[PROTOCOL_TEXT_BYTES];
    strlcpy(failure, error_text(), sizeof failure);
    replace_fd(&keeper->handoff.heap, -1);
    replace_fd(&keeper->spare, -1);
    listener_close(&keeper->handoff.listener, &options->address);
    if (options->name_is_generated) {
        socket_file_remove(&options->address, CLIENTS_FILE);
        unlink(spare_file_of(&options->address).path);
    }
    if (synced < 0) {
        error_set(EIO, "%s", failure);
        reply_error(keeper->stop_asker);
    } else {
        reply_success(keeper->stop_asker, NULL, 0);
    }
    if (keeper->command)
        /* The asker waits for this connection to close. Normally our exit closes it, but a command
         * that still runs delays the exit. */
        replace_fd(&keeper->stop_asker, -1);
    return synced;
}

static int keep(struct keeper *keeper)
{
    while (keeper->broker || !keeper->stopping) {
        if (deadline_left_ms(keeper->alarm) != 0) {
            await_event(keeper);
        } else if (keeper->broker) {
            kill(keeper->broker, SIGKILL);
            keeper->alarm = NEVER;
        } else {
            start_broker(keeper);
        }
    }
    int status = wind_up(keeper);
    keeper->alarm = NEVER;
    while (keeper->command)
        await_event(keeper);
    return status < 0 && keeper->status == CLI_DONE ? CLI_FAILED : keeper->status;
}

static int prepare(struct keeper *keeper)
{
    keeper->upgrade = keeper->restart_asker = keeper->stop_asker = keeper->handoff.control = -1;
    keeper->spare = -1;
    keeper->program = open("/proc/self/exe", O_PATH | O_CLOEXEC);
    if (keeper->program < 0)
        return error_from_errno("shmd needs /proc to be mounted; cannot open /proc/self/exe");
    keeper->signals = signals_open(&keeper->original_mask);
    return keeper->signals < 0 ? -1 : 0;
}

/* Takes the lock and the socket of the heap's name. If only the keeper of the last shmd died, its
 * broker still has them. A supervisor then starts shmd again, so we take them over from that
 * broker instead of failing. */
static int take_name(struct handoff *handoff, const struct options *options)
{
    bool stored = handoff->heap >= 0;
    spare_files_remove_unused();
    if (listener_open(&handoff->listener, &options->address, &options->access, stored) == 0)
        return 0;
    if (errno != EALREADY || options->command)
        return -1;
    char refusal[PROTOCOL_TEXT_BYTES];
    strlcpy(refusal, error_text(), sizeof refusal);
    int heap = -1;
    if (listener_take_over(&handoff->listener, &heap, &options->address, &options->access) == 0) {
        replace_fd(&handoff->heap, heap);
        return 0;
    }
    if (errno == ENOENT) /* the rival has gone meanwhile */
        return listener_open(&handoff->listener, &options->address, &options->access, stored);
    return error_set(EALREADY, "%s", refusal);
}

int keeper_run(const struct options *options)
{
    struct keeper keeper = {.options = options};
    keeper.handoff.has_command = options->command != NULL;
    keeper.handoff.heap = supervised(options) ? systemd_take_heap() : -1;
    if (keeper.handoff.heap >= 0)
        fstat(keeper.handoff.heap, &keeper.stored);

    /* The path is kept as it was typed, so that an upgrade can repoint a symbolic link. */
    if (path_make_absolute(keeper.handoff.program, (const char *)getauxval(AT_EXECFN)) < 0)
        return cli_fail();
    keeper.launcher = options->daemon ? daemon_begin() : 0;
    if (keeper.launcher < 0 || prepare(&keeper) < 0 || take_name(&keeper.handoff, options) < 0)
        return cli_fail();
    if (options->backing[0] || options->new_heap)
        replace_fd(&keeper.handoff.heap, -1);
    return keep(&keeper);
}

int keeper_take_over(const struct options *options, const struct handoff *handoff,
                     enum keeper_message message, int asker, int status)
{
    if (message == KEEPER_RELIEVE &&
        listener_hand_over(&handoff->listener, handoff->heap, asker) == 0)
        return status;
    struct keeper keeper = {.options = options, .handoff = *handoff};
    keeper.clean_exit = status == CLI_DONE;
    keeper.sync_failed = !keeper.clean_exit;
    keeper.handoff.reason = START_REPLACEMENT;
    if (prepare(&keeper) < 0)
        return cli_fail();
    obey(&keeper, message, asker);
    return keep(&keeper);
}

/* Becomes a daemon. It may have been spawned by any program, and must hold nothing of that
 * program's: a pipe kept open here would leave its reader waiting for ever. */
#include "broker/common/daemon.h"

#include <bsd/unistd.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "command/cli.h"
#include "command/socket_files.h"
#include "os/error.h"

void fill_standard_descriptors(void)
{
    int fd = 0;
    do
        fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO);
    if (fd >= 0)
        close(fd);
    else
        cli_reserve_standard_descriptors();
}

static void silence(int fd)
{
    close(fd);
    fill_standard_descriptors();
}

__attribute__((noreturn)) static void await_daemon(int pipe_end)
{
    char ready = 0;
    _exit(TEMP_FAILURE_RETRY(read(pipe_end, &ready, 1)) == 1 ? CLI_DONE : CLI_FAILED);
}

int daemon_begin(void)
{
    closefrom(STDERR_FILENO + 1);
    int ends[2];
    pid_t pid = pipe2(ends, O_CLOEXEC) < 0 ? -1 : fork();
    if (pid < 0)
        return error_from_errno("cannot start a daemon");
    close(ends[pid > 0 ? 1 : 0]);
    if (pid > 0)
        await_daemon(ends[0]);
    if (setsid() < 0 || chdir("/") < 0)
        return error_from_errno("cannot detach the daemon");
    silence(STDIN_FILENO);
    silence(STDOUT_FILENO);
    unsetenv("NOTIFY_SOCKET"); /* it was meant for the program that started us */
    return ends[1];
}

void daemon_release_launcher(int launcher)
{
    if (write(launcher, "", 1) < 0)
        cli_say("serving, though the command that started this daemon has gone");
    close(launcher);
}

void daemon_start_log(const struct address *address)
{
    int log = socket_file_open(address, LOG_FILE, O_WRONLY | O_APPEND);
    if (log < 0) {
        cli_say("warning: keeping no log: %s", error_text());
        silence(STDERR_FILENO);
        return;
    }
    dup2(log, STDERR_FILENO);
    close(log);
}

bool daemon_restore_log(const struct address *address)
{
    struct stat log;
    if (fstat(STDERR_FILENO, &log) < 0 || !S_ISREG(log.st_mode) ||
        socket_file_is(address, LOG_FILE, STDERR_FILENO))
        return false;
    daemon_start_log(address);
    return true;
}

/* Starts the keeper's children. The keeper has one thread, so a child may do anything before exec.
 */
#include "broker/keeper/launch.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "command/cli.h"
#include "os/error.h"

enum { STATUS_CANNOT_RUN = 126, STATUS_NOT_FOUND = 127, STATUS_SIGNAL_BASE = 128 };

/* Returns the keeper's own options, followed by the socket and the backing file as absolute paths,
 * because the broker's working directory may differ. */
static char **broker_arguments(const struct options *options)
{
    enum { MOST_ADDED = 5 };
    size_t count = (size_t)options->argument_count;
    char **arguments = calloc(count + MOST_ADDED, sizeof *arguments);
    if (!arguments)
        return NULL;
    memcpy(arguments, options->arguments, count * sizeof *arguments);
    arguments[count++] = "--heap";
    arguments[count++] = (char *)options->address.path;
    if (options->backing[0]) {
        arguments[count++] = "--backing";
        arguments[count++] = (char *)options->backing;
    }
    return arguments;
}

__attribute__((noreturn)) static void become_broker(const struct options *options,
                                                    const struct handoff *handoff, int program)
{
    char **arguments = broker_arguments(options);
    if (arguments && handoff_export(handoff) == 0) {
        fexecve(program, arguments, environ);
        /* A wrapper script is read through the descriptor, so it needs it to stay open. */
        if (errno == ENOENT && fcntl(program, F_SETFD, 0) == 0)
            fexecve(program, arguments, environ);
    }
    error_from_errno("cannot run %s", handoff->program);
    _exit(cli_fail());
}

pid_t launch_broker(const struct options *options, struct handoff *handoff, int program)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return error_from_errno("cannot start a broker");
    pid_t pid = fork();
    if (pid == 0) {
        handoff->control = ends[1];
        become_broker(options, handoff, program);
    }
    close(ends[1]);
    if (pid < 0) {
        close(ends[0]);
        return error_from_errno("cannot start a broker");
    }
    handoff->control = ends[0];
    return pid;
}

pid_t launch_command(const struct options *options, const sigset_t *mask)
{
    pid_t pid = fork();
    if (pid != 0)
        return pid < 0 ? error_from_errno("cannot start %s", options->command[0]) : pid;
    sigprocmask(SIG_SETMASK, mask, NULL);
    if (setenv("SHM_HEAP", options->address.path, 1) == 0)
        execvp(options->command[0], options->command);
    error_from_errno("cannot run '%s'", options->command[0]);
    cli_fail();
    _exit(errno == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN);
}

int launch_exit_status(int wait_status)
{
    return WIFSIGNALED(wait_status) ? STATUS_SIGNAL_BASE + WTERMSIG(wait_status)
                                    : WEXITSTATUS(wait_status);
}

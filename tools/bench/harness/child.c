/* Starting, awaiting and killing child processes. */
#include "child.h"

#include "harness.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

pid_t child_start(void *(*body)(void *), void *argument)
{
    pid_t parent = getpid();
    pid_t child = fork();
    if (child < 0)
        fail("cannot fork: %s", strerror(errno));
    if (child > 0)
        return child;
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)
        _exit(EXIT_FAILURE);
    body(argument);
    _exit(EXIT_SUCCESS);
}

static int wait_for(pid_t child)
{
    int status;
    if (waitpid(child, &status, 0) < 0)
        fail("cannot wait for a child: %s", strerror(errno));
    return status;
}

void child_join(pid_t child)
{
    int status = wait_for(child);
    if (WIFSIGNALED(status))
        fail("a child died: %s", strsignal(WTERMSIG(status)));
    if (status != 0)
        fail("a child exited with status %d", WEXITSTATUS(status));
}

void child_kill(pid_t child)
{
    kill(child, SIGKILL);
    int status = wait_for(child);
    if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL)
        fail("a child ended before it was killed");
}

/* Changing who and where a process is. */
#include "tests/support/privilege.h"

#include "tests/support/process.h"
#include "tests/support/require.h"

#include <grp.h>
#include <sched.h>
#include <signal.h>
#include <sys/syscall.h>

enum { NOBODY = 65534 };

bool enter_namespaces(int flags)
{
    return unshare(geteuid() == 0 ? flags : flags | CLONE_NEWUSER) == 0;
}

bool can_enter_namespaces(void)
{
    pid_t probe = fork_raw();
    if (probe == 0)
        _exit(enter_namespaces(CLONE_NEWPID) && chroot("/") == 0 ? 0 : 1);
    return child_wait(probe) == 0;
}

void drop_privileges(void)
{
    require_ok(setgroups(0, NULL));
    require_ok(setgid(NOBODY));
    require_ok(setuid(NOBODY));
}

pid_t fork_raw(void)
{
    pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    require_msg(child >= 0, "clone: %m");
    return child;
}

/* Changing who and where a process is. Each change is for good, so make it in a child. */
#ifndef TESTS_SUPPORT_PRIVILEGE_H
#define TESTS_SUPPORT_PRIVILEGE_H

#include <stdbool.h>
#include <sys/types.h>

/* Whether this user can call enter_namespaces. */
bool can_enter_namespaces(void);

/* unshare(flags), in a new user namespace unless root, so that chroot is allowed too. */
bool enter_namespaces(int flags);

/* Root becomes the user "nobody". */
void drop_privileges(void);

/* A fork that runs no atfork handlers. */
pid_t fork_raw(void);

#endif

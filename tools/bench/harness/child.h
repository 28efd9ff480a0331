/* Child processes that never outlive the measuring program. */
#ifndef BENCH_CHILD_H
#define BENCH_CHILD_H

#include <sys/types.h>

/* Runs `body` in a forked child, which then exits. */
pid_t child_start(void *(*body)(void *), void *argument);

/* Waits for a child (any, for -1), and fails unless it succeeded. */
void child_join(pid_t child);

/* Sends SIGKILL and waits. Fails if the child had already ended in another way. */
void child_kill(pid_t child);

#endif

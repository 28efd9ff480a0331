/* Child processes, and pipes that step them. */
#ifndef TESTS_SUPPORT_PROCESS_H
#define TESTS_SUPPORT_PROCESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <unistd.h>

/* Runs the block that follows in a fork child, which exits with 0 at the end of it:
 *
 *     pid_t child;
 *     IN_CHILD (child) {
 *         require_ok(shm_free(heap, ref));
 *     }
 *     child_join(child);
 */
#define IN_CHILD(pid) for (; ((pid) = fork_child()) == 0; _exit(0))

/* fork, which must succeed. */
pid_t fork_child(void);

/* Waits for a child and gives its exit status, or 128 plus the signal that ended it. */
int child_wait(pid_t child);
#define KILLED_BY(signal) (128 + (signal))

/* Waits for a child, which must exit with 0. */
void child_join(pid_t child);

/* Sends SIGKILL to a child, which must not have ended by itself, and waits for it. */
void child_kill(pid_t child);

/* Has the kernel kill this process after a delay. A supervisor would wait long for a processor. */
void arm_sigkill(uint64_t nanoseconds);

/* Sends SIGSTOP to a child and waits until it has stopped. */
void child_stop(pid_t child);

__attribute__((noreturn)) void sleep_until_killed(void);

/* One child of `parent`, or 0 if it has none. */
pid_t child_of(pid_t parent);

/* Whether a process exists and is not a zombie. */
bool process_runs(pid_t pid);

/* Waits until a process or thread is asleep in the kernel. */
void wait_until_asleep(pid_t pid);

/* Waits until every thread of a process has stopped. It need not be a child. */
void wait_until_stopped(pid_t pid);

/* Zeroed memory that fork children share with their parent. */
void *shared_memory(size_t size);

/* A pipe of numbers. Receiving fails the test if a child has failed or nothing comes in time. */
struct pipe_box {
    int read_fd;
    int write_fd;
};

struct pipe_box mailbox_new(void);
void mailbox_send(struct pipe_box box, uint64_t value);
uint64_t mailbox_receive(struct pipe_box box);
void mailbox_close(struct pipe_box box);

#endif

/* A real shmd for a test, and what shmstat says of it. A `name` of NULL is the default heap. */
#ifndef TESTS_SUPPORT_BROKER_H
#define TESTS_SUPPORT_BROKER_H

#include <shm/shm.h>
#include <stdint.h>
#include <sys/types.h>

/* Starts `shmd --heap NAME ARGUMENTS` in the foreground and waits until it serves. Gives the pid of
 * the keeper, which is a child of the caller. */
pid_t shmd_start(const char *name, const char *arguments);

/* Stops it with SIGTERM and waits for it. */
void shmd_stop(pid_t keeper);

/* Kills the keeper and its broker, and waits until both are gone. */
void shmd_kill(pid_t keeper);

/* The keeper's current broker. Waits until it has one. */
pid_t broker_pid(pid_t keeper);

/* What this test's shmd processes have printed. */
const char *shmd_log(void);

/* Waits for the next child to end, and gives its index. It must be one of `workers`, and so not a
 * keeper, and SIGKILL must have ended it. SIGALRM means that it hung. */
unsigned await_killed_worker(const pid_t *workers, unsigned count);

/* shm_attach, which must succeed. */
shm_heap *heap_attach(const char *name, unsigned flags);

/* Starts the default heap with a limit such as "64M", and attaches it. */
shm_heap *heap_start(const char *limit);

struct shm_stats stats_of(shm_heap *heap);

/* A top-level number of `shmstat --json`, for the default heap. */
int64_t shmstat_number(const char *key);

/* `shmstat --check` passes on the default heap. */
void require_heap_sound(void);

#endif

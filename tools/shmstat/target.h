/* The heap that is being looked at, and the ways to find one. It is only ever opened read-only, and
 * shmstat takes no client slot. */
#ifndef SHMSTAT_TARGET_H
#define SHMSTAT_TARGET_H

#include <limits.h>

#include "heap/base/heap.h"

struct target {
    struct heap heap;
    char name[PATH_MAX];    /* for people: the heap's name, or the path of its socket or file */
    uint64_t unanswered_at; /* clock_now at a request that the broker left unanswered, or 0 */
};

/* Asks the broker. If it is stopped or gone, looks for the heap where its clients have it. */
int target_open_by_name(struct target *target, const char *name);

/* As that, but does not go on waiting for a silent broker when the heap is out of reach. */
int target_try_by_name(struct target *target, const char *name);

int target_open_by_pid(struct target *target, pid_t pid);
int target_open_by_file(struct target *target, const char *path);
void target_close(struct target *target);

#endif

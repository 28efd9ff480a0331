/* How much memory this process's control group may use. */
#ifndef SHM_COMMAND_CGROUP_H
#define SHM_COMMAND_CGROUP_H

#include <stdint.h>

#define CGROUP_MEMBERSHIP "/proc/self/cgroup"
#define CGROUP_MOUNT "/sys/fs/cgroup"

/* The lowest limit on the group or on an ancestor, in version 1 or 2; UINT64_MAX if none. */
uint64_t cgroup_memory_limit(const char *membership_file, const char *mount);

/* Prints a warning if a heap of `limit` bytes would not fit in this process's control group. */
void cgroup_warn_if_exceeded(uint64_t limit);

#endif

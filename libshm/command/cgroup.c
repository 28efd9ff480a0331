/* Reads memory limits. A container often mounts only its own part of the tree, so a missing
 * directory is passed over on the way up. */
#include "command/cgroup.h"

#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "command/cli.h"
#include "os/arithmetic.h"
#include "os/size.h"

enum { NUMBER_BYTES = 32, DECIMAL = 10 };

static uint64_t read_limit(const char *path)
{
    char text[NUMBER_BYTES];
    FILE *file = fopen(path, "re");
    if (!file)
        return UINT64_MAX;
    bool has_text = fgets(text, sizeof text, file) != NULL;
    (void)fclose(file);
    uint64_t limit = has_text ? strtoull(text, NULL, DECIMAL) : 0;
    return limit ? limit : UINT64_MAX; /* "max" */
}

static uint64_t lowest_on_path(const char *mount, const char *tree, char *group, const char *file)
{
    uint64_t lowest = UINT64_MAX;
    for (char *end = group + strlen(group); end; end = strrchr(group, '/')) {
        char path[PATH_MAX];
        *end = '\0';
        if (snprintf(path, sizeof path, "%s%s%s/%s", mount, tree, group, file) < PATH_MAX)
            lowest = min_u64(lowest, read_limit(path));
    }
    return lowest;
}

/* A line is ID:CONTROLLERS:GROUP, with no controllers in version 2. */
static uint64_t limit_of_line(char *line, const char *mount)
{
    strsep(&line, ":");
    char *controllers = strsep(&line, ":");
    char *group = strsep(&line, "\n");
    if (!group)
        return UINT64_MAX;
    if (!*controllers)
        return lowest_on_path(mount, "", group, "memory.max");
    while (controllers)
        if (strcmp(strsep(&controllers, ","), "memory") == 0)
            return lowest_on_path(mount, "/memory", group, "memory.limit_in_bytes");
    return UINT64_MAX;
}

uint64_t cgroup_memory_limit(const char *membership_file, const char *mount)
{
    uint64_t lowest = UINT64_MAX;
    FILE *membership = fopen(membership_file, "re");
    if (!membership)
        return lowest;
    char line[PATH_MAX];
    while (fgets(line, sizeof line, membership))
        lowest = min_u64(lowest, limit_of_line(line, mount));
    (void)fclose(membership);
    return lowest;
}

void cgroup_warn_if_exceeded(uint64_t limit)
{
    uint64_t allowed = cgroup_memory_limit(CGROUP_MEMBERSHIP, CGROUP_MOUNT);
    if (limit > allowed)
        cli_say("warning: the limit of %s is above this cgroup's %s, so the OOM killer may come "
                "before ENOMEM does; lower the limit",
                size_format(limit).text, size_format(allowed).text);
}

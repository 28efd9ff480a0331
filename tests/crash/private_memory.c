/* The private mappings in /proc/PID/maps. */
#include "tests/crash/private_memory.h"

#include "tests/support/support.h"

#include <limits.h>

enum { MAX_MAPPINGS = 256, HEXADECIMAL = 16 };

static struct mapping {
    uintptr_t start, end;
} mappings[MAX_MAPPINGS];
static size_t count;

/* A line begins "START-END rwxp", or has an s for the p if the mapping is shared. */
void private_memory_survey(pid_t thread)
{
    char line[2 * PATH_MAX];
    (void)snprintf(line, sizeof line, "/proc/%d/maps", thread);
    FILE *maps = fopen(line, "re");
    require(maps);
    for (count = 0; fgets(line, sizeof line, maps);) {
        char *rest;
        require(count < MAX_MAPPINGS);
        mappings[count].start = strtoul(line, &rest, HEXADECIMAL);
        mappings[count].end = strtoul(rest + 1, &rest, HEXADECIMAL);
        count += rest[strlen(" rwx")] == 'p';
    }
    require_ok(fclose(maps));
}

bool private_memory_has(uintptr_t address, size_t bytes)
{
    for (const struct mapping *mapping = mappings; mapping < mappings + count; mapping++)
        if (address >= mapping->start && address < mapping->end)
            return bytes <= mapping->end - address;
    return false;
}

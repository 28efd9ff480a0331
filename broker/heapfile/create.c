/* Makes a new heap. Sizes that the options do not give are chosen to suit this machine. */
#include "broker/heapfile/create.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "broker/heapfile/backing.h"
#include "command/cgroup.h"
#include "heap/heap.h"
#include "os/error.h"
#include "os/procfd.h"

static uint64_t available_memory(void)
{
    uint64_t ram = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return min_u64(ram, cgroup_memory_limit(CGROUP_MEMBERSHIP, CGROUP_MOUNT));
}

static struct heap_config choose_config(const struct options *options)
{
    uint64_t half = available_memory() / 2 / PAGE_BYTES * PAGE_BYTES;
    struct heap_config config = {
        .limit = options->limit,
        .capacity = options->capacity,
        .huge_page_limit = options->no_huge_pages ? 0 : half,
        .gc_percent = options->gc_percent,
        .file_backed = options->backing[0] != '\0',
    };
    if (!config.limit)
        config.limit =
            min_u64(max_u64(half, MIN_LIMIT), config.capacity ? config.capacity : MAX_CAPACITY);
    if (!config.capacity) /* a file's capacity costs disk space */
        config.capacity = config.file_backed ? config.limit : heap_default_capacity(config.limit);
    return config;
}

/* The memfd gets mode 666, so that a client can still reopen it through /proc after it has changed
 * to another user. */
static int create_memfd(const char *socket_path, const struct heap_config *config)
{
    char name[sizeof PROCFD_MEMFD_PREFIX + ADDRESS_PATH_BYTES];
    (void)snprintf(name, sizeof name, PROCFD_MEMFD_PREFIX "%s", socket_path);
    int fd = memfd_create(name, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0)
        return error_from_errno("cannot create the heap's memfd");
    int result = heap_format(fd, config);
    if (result == 0 && (fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) < 0 ||
                        fchmod(fd, DEFFILEMODE) < 0))
        result = error_from_errno("cannot seal the heap's memfd");
    if (result == 0)
        return fd;
    close(fd);
    return -1;
}

int create_heap(const struct options *options)
{
    struct heap_config config = choose_config(options);
    return config.file_backed ? backing_create(options->backing, &config)
                              : create_memfd(options->address.path, &config);
}

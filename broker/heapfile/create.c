/* Makes a new heap. Sizes that the options do not give are chosen to suit this machine. */
#include "broker/heapfile/create.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "broker/heapfile/backing.h"
#include "command/cgroup.h"
#include "heap/page/prefault.h"
#include "os/error.h"
#include "os/procfd.h"
#include "os/size.h"

enum {
    /* A process may map the heap more than once, and needs address space for itself too. */
    ADDRESS_SPACE_DIVISOR = 4,
    SHRINK_STEP_DIVISOR = 64,
    MEMFD_NAME_BYTES = 250, /* the kernel's limit, with the terminator */
};

static uint64_t available_memory(void)
{
    uint64_t ram = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return min_u64(ram, cgroup_memory_limit(CGROUP_MEMBERSHIP, CGROUP_MOUNT));
}

static uint64_t soft_limit(unsigned resource)
{
    struct rlimit limit;
    return getrlimit(resource, &limit) < 0 || limit.rlim_cur == RLIM_INFINITY ? UINT64_MAX
                                                                              : limit.rlim_cur;
}

/* Lowers a default capacity until the heap's file suits `ulimit -v` and `ulimit -f`. They count the
 * whole of it, although it is sparse. */
static uint64_t fit_to_ulimits(uint64_t capacity)
{
    uint64_t most =
        min_u64(soft_limit(RLIMIT_AS) / ADDRESS_SPACE_DIVISOR, soft_limit(RLIMIT_FSIZE));
    while (capacity > CHUNK_BYTES && heap_file_bytes(capacity) > most)
        capacity = (capacity - capacity / SHRINK_STEP_DIVISOR) / CHUNK_BYTES * CHUNK_BYTES;
    return max_u64(capacity, MIN_LIMIT);
}

uint64_t create_huge_page_limit(const struct options *options)
{
    if (options->huge_pages == HUGE_ALWAYS)
        return ALWAYS_HUGE;
    return options->huge_pages == HUGE_NEVER ? 0 : available_memory() / 2;
}

static struct heap_config choose_config(const struct options *options)
{
    uint64_t half = available_memory() / 2 / PAGE_BYTES * PAGE_BYTES;
    struct heap_config config = {
        .limit = options->limit,
        .capacity = options->capacity,
        .huge_page_limit = create_huge_page_limit(options),
        .gc_percent = options->gc_percent,
        .file_backed = options->backing[0] != '\0',
    };
    if (!config.limit)
        config.limit = min_u64(max_u64(half, MIN_LIMIT),
                               config.capacity ? config.capacity : fit_to_ulimits(MAX_CAPACITY));
    if (!config.capacity && config.file_backed) /* a file's capacity costs disk space */
        config.capacity = config.limit;
    if (!config.capacity)
        config.capacity =
            max_u64(config.limit, fit_to_ulimits(heap_default_capacity(config.limit)));
    return config;
}

/* The memfd gets mode 666, so that a client can still reopen it through /proc after it has changed
 * to another user. */
static int create_memfd(const struct address *address, const struct heap_config *config)
{
    char name[MEMFD_NAME_BYTES];
    if (snprintf(name, sizeof name, PROCFD_MEMFD_PREFIX "%s", address->path) >= MEMFD_NAME_BYTES)
        (void)snprintf(name, sizeof name, PROCFD_MEMFD_PREFIX "%s", address->shown);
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
    uint64_t bytes = heap_file_bytes(config.capacity);
    if (bytes > soft_limit(RLIMIT_FSIZE))
        return error_set(EFBIG,
                         "cannot reserve %s for the heap's file; raise `ulimit -f`, or lower "
                         "--limit and --capacity",
                         size_format(bytes).text);
    return config.file_backed ? backing_create(options->backing, &config)
                              : create_memfd(&options->address, &config);
}

/* The memory states. */
#include "os/mem.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/arithmetic.h"
#include "os/descriptor.h"
#include "os/memcheck.h"

#ifndef FALLOC_FL_ZERO_RANGE
#define FALLOC_FL_ZERO_RANGE 0x10 /* which musl lacks */
#endif

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25 /* Linux 6.1 */
#endif

#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23 /* Linux 5.14 */
#endif

static void unmap_keeping_errno(void *address, size_t bytes)
{
    int saved = errno;
    munmap(address, bytes);
    errno = saved;
}

/* mmap, at `address` unless that is NULL. After mlockall(MCL_FUTURE) the kernel refuses a mapping
 * that does not fit in RLIMIT_MEMLOCK. One page that has been unlocked may still grow to any size.
 */
static void *map_within_lock_limit(void *address, size_t bytes, int protection, int flags, int fd)
{
    void *memory = mmap(address, bytes, protection, flags | (address ? MAP_FIXED : 0), fd, 0);
    if (memory != MAP_FAILED || errno != EAGAIN)
        return memory;
    size_t page = (size_t)getpagesize();
    void *seed = mmap(NULL, page, protection, flags, fd, 0);
    if (seed == MAP_FAILED)
        return seed;
    munlock(seed, page);
    memory = mremap(seed, page, bytes, MREMAP_MAYMOVE | (address ? MREMAP_FIXED : 0), address);
    if (memory == MAP_FAILED)
        unmap_keeping_errno(seed, page);
    return memory;
}

static bool map_file_at(char *base, size_t bytes, int protection, int fd)
{
    /* At exit memcheck searches every readable and writable mapping for pointers, which would fill
     * all the file's holes. It passes over a write-only one, which the processor can read too. It
     * also takes minutes over an mprotect of this size. */
    if (memcheck_is_running())
        return map_within_lock_limit(base, bytes, protection & PROT_WRITE ? PROT_WRITE : protection,
                                     MAP_SHARED, fd) != MAP_FAILED;
    /* After mlockall(MCL_FUTURE), mmap reads every page that it can, and mprotect reads none. */
    return map_within_lock_limit(base, bytes, PROT_NONE, MAP_SHARED, fd) != MAP_FAILED &&
           mprotect(base, bytes, protection) == 0;
}

char *mem_reserve(int fd, size_t bytes, int protection)
{
    size_t padded = bytes + HUGE_PAGE_BYTES;
    char *room = map_within_lock_limit(NULL, padded, PROT_NONE,
                                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1);
    if (room == MAP_FAILED)
        return NULL;
    munlock(room, padded); /* or it would count against RLIMIT_MEMLOCK beside the file */
    size_t before = -(uintptr_t)room % HUGE_PAGE_BYTES;
    char *base = room + before;
    if (!map_file_at(base, bytes, protection, fd)) {
        unmap_keeping_errno(room, padded);
        return NULL;
    }
    if (before > 0)
        munmap(room, before);
    munmap(base + bytes, HUGE_PAGE_BYTES - before);
    madvise(base, bytes, MADV_DONTDUMP);
    return base;
}

void mem_unmap(void *address, size_t bytes)
{
    munmap(address, bytes);
}

void mem_dump(void *address, size_t bytes)
{
    madvise(address, bytes, MADV_DODUMP);
}

/* Other threads may be writing the byte, whose value is not used. */
__attribute__((no_sanitize("thread"))) static void touch(const char *address)
{
    (void)*(const volatile char *)address;
}

bool mem_used(char *address, size_t bytes)
{
    size_t page = (size_t)getpagesize(), before = (uintptr_t)address % page;
    int saved = errno;
    bool populated = madvise(address - before, bytes + before, MADV_POPULATE_WRITE) == 0;
    errno = saved;
    /* A hypervisor with shadow page tables maps each page only at its first touch. That is most of
     * the cost there, and a caller that times this call must see it. */
    for (size_t done = 0; populated && done < bytes; done += page)
        touch(address + done);
    return populated;
}

bool mem_used_huge(char *address)
{
    /* The kernel collapses only a range that has a page, and reading a hole makes one. */
    touch(address);
    int saved = errno;
    bool collapsed = madvise(address, HUGE_PAGE_BYTES, MADV_COLLAPSE) == 0;
    errno = saved;
    return collapsed;
}

static bool seems_resident(char *address)
{
    unsigned char resident = 0;
    mincore(address - (uintptr_t)address % (size_t)getpagesize(), 1, &resident);
    return resident & 1;
}

/* Reading a hole through a descriptor does not fill it. libc's pread is a cancellation point. */
bool mem_has_nonzero(int fd, uint64_t offset)
{
    uint64_t words[512], any = 0;
    int saved = errno;
    long got = syscall(SYS_pread64, fd, words, sizeof words, offset - offset % sizeof words);
    errno = saved;
    if (got != sizeof words)
        return false;
    for (size_t i = 0; i < sizeof words / sizeof *words; i++)
        any |= words[i];
    return any != 0;
}

bool mem_was_written(int fd, char *base, uint64_t offset, uint64_t hole)
{
    /* To a user who may not open the file for writing, mincore calls every page resident. */
    int saved = errno;
    bool written = seems_resident(base + offset) &&
                   (!seems_resident(base + hole) || mem_has_nonzero(fd, offset));
    errno = saved;
    return written;
}

uint64_t mem_next_ready(int fd, uint64_t offset)
{
    int saved = errno;
    off_t data = lseek(fd, (off_t)offset, SEEK_DATA);
    errno = saved;
    return data < 0 ? UINT64_MAX : (uint64_t)data;
}

uint64_t mem_resident_bytes(int fd)
{
    enum { STAT_BLOCK_BYTES = 512 };
    struct stat file;
    return fd >= 0 && fstat(fd, &file) == 0 ? (uint64_t)file.st_blocks * STAT_BLOCK_BYTES
                                            : UINT64_MAX;
}

bool mem_overcommit_is_strict(void)
{
    char mode = 0;
    int fd = NEW_FD(open("/proc/sys/vm/overcommit_memory", O_RDONLY | O_CLOEXEC));
    if (fd < 0)
        return false;
    bool strict = read(fd, &mode, 1) == 1 && mode == '2';
    close(fd);
    return strict;
}

/* libc's fallocate is a cancellation point, and the caller may hold a lock. */
static bool change_file(int fd, int mode, uint64_t offset, uint64_t bytes)
{
    long result;
    do
        result = syscall(SYS_fallocate, fd, mode | FALLOC_FL_KEEP_SIZE, offset, bytes);
    while (result != 0 && errno == EINTR);
    return result == 0;
}

bool mem_charge(int fd, char *base, uint64_t offset, uint64_t bytes)
{
    uint64_t page = (uint64_t)getpagesize();
    uint64_t end = offset + bytes, whole_end = end / page * page;
    if (fd < 0)
        return madvise(base + offset - offset % page, bytes + offset % page, MADV_POPULATE_WRITE) ==
               0;

    /* A call that fails or is interrupted frees every untouched page that it has passed, even one
     * that an earlier call allocated. So a kernel page that is shared with a neighbour gets a call
     * to itself, and the rest goes in pieces that are short enough to finish between signals. */
    while (offset < end) {
        uint64_t next = offset % page != 0 || offset == whole_end
                            ? round_up(offset + 1, page)
                            : min_u64(offset + HUGE_PAGE_BYTES, whole_end);
        if (!change_file(fd, 0, offset, next - offset))
            return false;
        offset = next;
    }
    return true;
}

bool mem_unused(int fd, uint64_t offset, uint64_t bytes)
{
    return change_file(fd, FALLOC_FL_PUNCH_HOLE, offset, bytes);
}

bool mem_unused_mapped(void *address, size_t bytes)
{
    return madvise(address, bytes, MADV_REMOVE) == 0;
}

bool mem_unused_keep_blocks(int fd, uint64_t offset, uint64_t bytes)
{
    return change_file(fd, FALLOC_FL_ZERO_RANGE, offset, bytes);
}

bool mem_fault(void *address, size_t bytes)
{
    return mprotect(address, bytes, PROT_NONE) == 0;
}

bool mem_unfault(void *address, size_t bytes)
{
    return mprotect(address, bytes, PROT_READ | PROT_WRITE) == 0;
}

void *mem_private(size_t bytes)
{
    void *memory =
        map_within_lock_limit(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    return memory == MAP_FAILED ? NULL : memory;
}

void *mem_private_wiped_on_fork(size_t bytes)
{
    void *memory = mem_private(bytes);
    if (memory)
        madvise(memory, bytes, MADV_WIPEONFORK);
    return memory;
}

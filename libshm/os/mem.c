/* The memory states. */
#include "os/mem.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "os/memcheck.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25 /* Linux 6.1 */
#endif

char *mem_reserve(int fd, size_t bytes, int protection)
{
    /* At exit memcheck searches every readable and writable mapping for pointers, which would fill
     * all the file's holes. It passes over a write-only one, which the processor can read too. */
    if (protection & PROT_WRITE && memcheck_is_running())
        protection = PROT_WRITE;
    size_t padded = bytes + HUGE_PAGE_BYTES;
    char *room = mmap(NULL, padded, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (room == MAP_FAILED)
        return NULL;
    size_t before = -(uintptr_t)room % HUGE_PAGE_BYTES;
    char *base = room + before;
    if (mmap(base, bytes, protection, MAP_SHARED | MAP_FIXED, fd, 0) == MAP_FAILED) {
        int error = errno;
        munmap(room, padded);
        errno = error;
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

bool mem_used_huge(char *address)
{
    /* The kernel collapses only a range that has a page, and reading a hole makes one. */
    (void)*(volatile char *)address;
    int saved = errno;
    bool collapsed = madvise(address, HUGE_PAGE_BYTES, MADV_COLLAPSE) == 0;
    errno = saved;
    return collapsed;
}

bool mem_is_ready(char *address)
{
    unsigned char resident = 0;
    int saved = errno;
    mincore(address - (uintptr_t)address % (size_t)getpagesize(), 1, &resident);
    errno = saved;
    return resident & 1;
}

bool mem_unused(int fd, uint64_t offset, uint64_t bytes)
{
    int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    return fallocate(fd, mode, (off_t)offset, (off_t)bytes) == 0;
}

bool mem_unused_keep_blocks(int fd, uint64_t offset, uint64_t bytes)
{
    int mode = FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE;
    return fallocate(fd, mode, (off_t)offset, (off_t)bytes) == 0;
}

bool mem_fault(void *address, size_t bytes)
{
    return mprotect(address, bytes, PROT_NONE) == 0;
}

bool mem_unfault(void *address, size_t bytes)
{
    return mprotect(address, bytes, PROT_READ | PROT_WRITE) == 0;
}

void *mem_private_wiped_on_fork(size_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
    if (madvise(memory, bytes, MADV_WIPEONFORK) != 0) {
        munmap(memory, bytes);
        return NULL;
    }
    return memory;
}

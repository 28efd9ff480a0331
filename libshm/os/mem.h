/* The memory states, and the system calls that move a range between them.
 *
 *   None      not mapped
 *   Reserved  mapped, in an arena that is not open; no one may touch it
 *   Prepared  in an open arena and reads as zero, but takes no memory
 *   Ready     may be backed by memory
 *
 * mem_reserve takes the whole file from None to Reserved. Opening an arena makes it Prepared, and
 * touching a page makes it Ready; neither needs a call, so growth is the same in every process.
 * mem_unused goes back to Prepared. mem_fault is for debugging. */
#ifndef SHM_OS_MEM_H
#define SHM_OS_MEM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define HUGE_PAGE_BYTES ((uint64_t)2 << 20)

/* Maps a file at a multiple of HUGE_PAGE_BYTES, left out of core dumps. NULL on failure.
 *
 * It touches no page, even after mlockall(MCL_FUTURE). Pages are then locked as they are used, or
 * not at all if RLIMIT_MEMLOCK has no room for the whole mapping. */
char *mem_reserve(int fd, size_t bytes, int protection);
void mem_unmap(void *address, size_t bytes);

/* Puts a range back into core dumps. Dumping it fills its holes. */
void mem_dump(void *address, size_t bytes);

/* Makes a range Ready, and maps it in this process, for less than its faults would cost. Contents
 * are kept. False if the kernel would not, as before Linux 5.14. */
bool mem_used(char *address, size_t bytes);

/* The same for one aligned huge page, from Linux 6.1 on. */
bool mem_used_huge(char *address);

/* True if the 4 KiB of a file around `offset` are not all zero. Asking makes no page Ready. */
bool mem_has_nonzero(int fd, uint64_t offset);

/* True if the page at `offset` of a file that is mapped at `base` has been written. Asking does not
 * make it Ready. `hole` is the offset of a page that no one touches. For a user who may not open
 * the file for writing, a page with only zeroes counts as unwritten. */
bool mem_was_written(int fd, char *base, uint64_t offset, uint64_t hole);

/* The offset of a memfd's first Ready page at or after `offset`, or UINT64_MAX. It moves the file
 * offset, which a client uses as a mark (see descriptor.h), so only the broker may ask. */
uint64_t mem_next_ready(int fd, uint64_t offset);

static inline bool mem_any_ready(int fd, uint64_t offset, uint64_t bytes)
{
    return mem_next_ready(fd, offset) < offset + bytes;
}

/* The memory that the kernel holds for a memfd, or UINT64_MAX if `fd` is not open. */
uint64_t mem_resident_bytes(int fd);

/* True if the host has vm.overcommit_memory=2. */
bool mem_overcommit_is_strict(void);

/* Has the kernel allocate a range of the memfd that is mapped at `base`, so that touching it cannot
 * fail. Contents are kept. `fd` may be -1 from Linux 5.14 on. After a failure, part of the range
 * may be allocated. */
bool mem_charge(int fd, char *base, uint64_t offset, uint64_t bytes);

/* Ready to Prepared, in every process. The range must be whole kernel pages: part of one would stay
 * resident, and ext4 can lose later writes to it. False if it cannot be done. */
bool mem_unused(int fd, uint64_t offset, uint64_t bytes);

/* As mem_unused, through a writable mapping. It fails if the process has locked that. */
bool mem_unused_mapped(void *address, size_t bytes);

/* As mem_unused for a file on disk, whose blocks stay allocated so that a write cannot fail. */
bool mem_unused_keep_blocks(int fd, uint64_t offset, uint64_t bytes);

/* Makes any access by this process fault, and undoes that. */
bool mem_fault(void *address, size_t bytes);
bool mem_unfault(void *address, size_t bytes);

/* Zeroed private memory, for mem_unmap to free. NULL on failure. */
void *mem_private(size_t bytes);

/* Zeroed private memory that a fork child finds zeroed again, even after a fork that ran no
 * handlers. Some kernels refuse or ignore that request, so wipe_by_hand, in the client's fork.c,
 * must know of every use. NULL on failure. */
void *mem_private_wiped_on_fork(size_t bytes);

#endif

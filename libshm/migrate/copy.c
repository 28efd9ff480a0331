/* Copying an older heap. */
#include "migrate/copy.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

#include "migrate/format1.h"
#include "migrate/migrate.h"
#include "migrate/writers.h"
#include "os/error.h"
#include "os/lease.h"
#include "os/procfd.h"

enum { ATTEMPTS = 5, MEMORY_DIVISOR = 8 };

/* The copy is kept in memory, unless it could take a large part of that. */
static int create_unnamed(const struct stat *original)
{
    const char *directory = getenv("TMPDIR");
    off_t memory = (off_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
    if (original->st_blocks * S_BLKSIZE <= memory / MEMORY_DIVISOR)
        return memfd_create("libshm-copy", MFD_CLOEXEC);
    return open(directory ? directory : "/var/tmp", O_TMPFILE | O_RDWR | O_CLOEXEC,
                S_IRUSR | S_IWUSR);
}

static bool copy_data(int from, int to, off_t size)
{
    if (ftruncate(to, 0) < 0 || ftruncate(to, size) < 0)
        return false;
    for (off_t at = 0; (at = lseek(from, at, SEEK_DATA)) >= 0;) {
        off_t end = lseek(from, at, SEEK_HOLE);
        if (end < 0 || lseek(to, at, SEEK_SET) < 0)
            return false;
        while (at < end)
            if (sendfile(to, from, &at, (size_t)(end - at)) <= 0)
                return false;
    }
    return errno == ENXIO;
}

/* Grows by one when a lock is taken, and by one when it is released. */
static uint64_t progress_of(uint32_t word, uint32_t turns)
{
    return 2 * (uint64_t)turns + (word == 0);
}

/* A number that grows whenever the heap's structure changes. */
static uint64_t activity(int fd)
{
    struct v1_header header;
    if (pread(fd, &header, sizeof header, 0) != sizeof header)
        return 0;
    return progress_of(header.mheap.lock, header.mheap.turns) +
           progress_of(header.roots.lock, header.roots.turns) + header.gc.state +
           header.identity.version;
}

static int copy_at_rest(int from, int to, off_t size)
{
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        uint64_t before = activity(from);
        if (!copy_data(from, to, size))
            return error_from_errno("cannot copy the heap, which has format 1, to read it");
        if (activity(from) == before)
            return 0;
    }
    return error_set(EBUSY, "the heap has format 1 and changes too fast to be copied; use the "
                            "shmstat of libshm 1.0, or migrate the heap with `shmctl restart`");
}

/* The description that holds the leases is left open on purpose. */
static void copy_leases(int from, int to)
{
    int leases = -1;
    for (uint32_t slot = 0; slot < CLIENT_SLOTS; slot++) {
        uint32_t id = old_writer_in_slot(from, slot);
        if (id && leases < 0)
            leases = procfd_reopen(to, O_RDWR);
        if (id)
            lease_take(leases, id);
    }
}

int migrated_copy(int fd)
{
    struct stat original;
    int copy = fstat(fd, &original) == 0 ? create_unnamed(&original) : -1;
    if (copy < 0)
        return error_from_errno(
            "cannot make a temporary file to read the heap, which has format 1");
    if (copy_at_rest(fd, copy, original.st_size) < 0 || migration_run(copy) < 0) {
        close(copy);
        return -1;
    }
    copy_leases(fd, copy);
    return copy;
}

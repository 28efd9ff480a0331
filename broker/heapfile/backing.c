/* A heap kept in a file. Nothing here uses a mapping, so a short file or a full disk is an error
 * and never SIGBUS.
 *
 * While the kernel runs, its page cache keeps the file consistent whoever is killed. After a power
 * cut the disk holds pages of different ages. So the header records which boot last used the file,
 * and whether the file was then written out in full ("clean"). A file that another boot left
 * unclean has been through a power cut or a crash. */
#include "broker/heapfile/backing.h"

#include <bsd/string.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "os/clock.h"
#include "os/error.h"
#include "os/procfd.h"
#include "os/size.h"

#define PARTIAL_SUFFIX ".shmd-partial"

/* The two fields of the header that record this. They lie in one sector, so one write changes both
 * or neither. */
struct stamp {
    char boot_id[sizeof(((struct heap_header *)0)->boot_id)];
    uint32_t clean;
};

#define STAMP_OFFSET offsetof(struct heap_header, boot_id)
_Static_assert(STAMP_OFFSET + offsetof(struct stamp, clean) == offsetof(struct heap_header, clean),
               "the stamp mirrors the header");

static int stamp_of_this_boot(struct stamp *stamp)
{
    *stamp = (struct stamp){0};
    if (!clock_boot_id(stamp->boot_id))
        return error_from_errno("cannot detect power cuts without " BOOT_ID_PATH);
    return 0;
}

static int write_stamp(int fd, const char *path, uint32_t clean)
{
    struct stamp stamp;
    if (stamp_of_this_boot(&stamp) < 0)
        return -1;
    stamp.clean = clean;
    if (pwritev2(fd, &(struct iovec){&stamp, sizeof stamp}, 1, STAMP_OFFSET, RWF_DSYNC) < 0)
        return error_from_errno("cannot write to the backing file %s", path);
    return 0;
}

int backing_check_clean(int fd, const char *path)
{
    struct stamp now;
    struct stamp last;
    if (stamp_of_this_boot(&now) < 0)
        return -1;
    if (pread(fd, &last, sizeof last, STAMP_OFFSET) != (ssize_t)sizeof last)
        return error_from_errno("cannot read the backing file %s", path);
    if (last.clean == 1 || memcmp(last.boot_id, now.boot_id, sizeof now.boot_id) == 0)
        return 0;
    return error_set(EUCLEAN,
                     "%s was in use when its machine went down (a power cut or a crash), so parts "
                     "of it may be out of date; restore or remove it, or examine it with `shmstat "
                     "--check --file` and pass --accept-unclean",
                     path);
}

static int no_room(const char *path, uint64_t bytes)
{
    return error_set(ENOSPC,
                     "no space for the backing file %s, which needs %s; free some, or make a "
                     "smaller heap with --limit",
                     path, size_format(bytes).text);
}

/* Checks the free space first, because a fallocate that fails would fill the disk for a moment,
 * and other programs' writes could fail. */
static int allocate_blocks(int fd, const char *path, uint64_t bytes)
{
    struct stat file;
    struct statvfs disk;
    if (fstat(fd, &file) == 0 && fstatvfs(fd, &disk) == 0 && disk.f_blocks > 0 &&
        (uint64_t)file.st_blocks * S_BLKSIZE + (uint64_t)disk.f_bfree * disk.f_frsize < bytes)
        return no_room(path, bytes);
    if (fallocate(fd, 0, 0, (off_t)bytes) == 0)
        return 0;
    if (errno == ENOSPC || errno == EDQUOT)
        return no_room(path, bytes);
    return error_from_errno("use another file system; cannot reserve %s for the backing file %s",
                            size_format(bytes).text, path);
}

int backing_begin_use(int fd, const char *path)
{
    struct identity identity;
    if (heap_identify(fd, &identity) < 0 ||
        allocate_blocks(fd, path, heap_file_bytes(identity.capacity)) < 0)
        return -1;
    return write_stamp(fd, path, 0);
}

int backing_end_use(int fd, const char *path)
{
    if (fdatasync(fd) < 0)
        return error_from_errno("cannot write out the backing file %s", path);
    return write_stamp(fd, path, 1);
}

static int check_existing(int fd)
{
    struct identity identity;
    struct stat file;
    if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode) && file.st_size == 0)
        return error_set(EUCLEAN, "it is empty, as a truncated heap would be; remove it, and shmd "
                                  "will create it");
    if (heap_identify(fd, &identity) < 0)
        return -1;
    if (!(identity.flags & HEAP_FILE_BACKED))
        return error_set(EINVAL, "it is a copy of a heap that had no backing file; name another");
    if (file.st_uid != geteuid() && file.st_uid != 0)
        return error_set(EACCES, "it belongs to user %u; run shmd as that user",
                         (unsigned)file.st_uid);
    return 0;
}

int backing_open(const char *path)
{
    int fd = open(path, O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return error_from_errno("cannot open the backing file %s", path);
    if (check_existing(fd) == 0)
        return fd;
    close(fd);
    return error_set(errno, "cannot use the backing file %s: %s", path, error_text());
}

/* Commit point: the link. Killed before it, there is no file at `path`. */
static int fill_and_name(int fd, int directory, const char *path, const struct heap_config *config)
{
    if (allocate_blocks(fd, path, heap_file_bytes(config->capacity)) < 0 ||
        heap_format(fd, config) < 0 || backing_end_use(fd, path) < 0)
        return -1;
    if (linkat(AT_FDCWD, procfd_path(fd).text, AT_FDCWD, path, AT_SYMLINK_FOLLOW) < 0 ||
        fsync(directory) < 0)
        return error_from_errno("cannot create the backing file %s", path);
    return 0;
}

/* Before Linux 6.10 overlayfs cannot make a file without a name, so the file has a second name
 * while it is filled. What a killed shmd left under that name is unlinked and never truncated,
 * because it may be a link to a finished heap. If two shmd race, one unlinks the other's file,
 * whose link then fails. */
static int create_under_second_name(int directory, const char *path,
                                    const struct heap_config *config)
{
    char partial[PATH_MAX + sizeof PARTIAL_SUFFIX];
    (void)snprintf(partial, sizeof partial, "%s" PARTIAL_SUFFIX, path);
    unlink(partial);
    int fd = open(partial, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (fd < 0)
        return error_from_errno("cannot create the backing file %s", partial);
    int result = fill_and_name(fd, directory, path, config);
    int saved = errno;
    unlink(partial);
    close(fd);
    errno = saved;
    return result;
}

static int create_in(int directory, const char *path, const struct heap_config *config)
{
    int fd = openat(directory, ".", O_TMPFILE | O_RDWR | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (fd < 0 && errno == EOPNOTSUPP)
        return create_under_second_name(directory, path, config);
    if (fd < 0)
        return error_from_errno("cannot create the backing file %s", path);
    int result = fill_and_name(fd, directory, path, config);
    close(fd);
    return result;
}

int backing_create(const char *path, const struct heap_config *config)
{
    char parent[PATH_MAX];
    strlcpy(parent, path, sizeof parent);
    int directory = open(dirname(parent), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return error_from_errno("cannot create the backing file %s", path);
    int result = create_in(directory, path, config);
    close(directory);
    return result < 0 ? -1 : backing_open(path);
}

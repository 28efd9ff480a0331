/* Names, locks and removes spare clients files. A holder takes a write lock on a byte of its own,
 * which a client, with its read-only descriptor, cannot imitate. */
#include "broker/common/spare_file.h"

#include <bsd/string.h>
#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "command/clients_file.h"
#include "command/socket_files.h"
#include "heap/base/hash.h"
#include "os/lease.h"

#define SPARE_DIRECTORY "/dev/shm"
#define SPARE_PREFIX "libshm-%u-"

enum { HASH_DIGITS = 16, HOLD_TRIES = 10, RETRY_PAUSE_MS = 1 };

/* Drops the last part of an absolute path. False if it is "/". */
static bool go_up(char *path)
{
    char *slash = strrchr(path, '/');
    if (!path[1])
        return false;
    slash[slash == path] = '\0';
    return true;
}

/* The top of the mount that `path` lies in. Unlike the directories below it, no cleaner can remove
 * it and make another. */
static struct statx mount_root_of(char *path)
{
    struct statx root = {0};
    while (statx(AT_FDCWD, path, 0, STATX_INO, &root) < 0 ||
           !(root.stx_attributes & STATX_ATTR_MOUNT_ROOT))
        if (!go_up(path))
            break;
    return root;
}

/* The name is a hash of the socket's path without symbolic links, and of its mount. Containers and
 * services that share /dev/shm may each have a /tmp of their own, with other heaps in it. */
struct spare_file spare_file_of(const struct address *address)
{
    char existing[PATH_MAX];
    char real[PATH_MAX];
    address_get_directory(address, existing);
    while (!realpath(existing, real))
        if (!go_up(existing)) {
            strlcpy(real, existing, sizeof real);
            break;
        }
    const char *rest = address->path + (existing[1] ? strlen(existing) : 0);
    char key[3 * PATH_MAX];
    size_t length = (size_t)snprintf(key, sizeof key, "%s%s", real[1] ? real : "", rest);
    struct statx root = mount_root_of(real);
    (void)snprintf(key + length, sizeof key - length, " %u:%u %" PRIu64, root.stx_dev_major,
                   root.stx_dev_minor, (uint64_t)root.stx_ino);

    struct spare_file spare;
    (void)snprintf(spare.path, sizeof spare.path, SPARE_DIRECTORY "/" SPARE_PREFIX "%0*" PRIx64,
                   (unsigned)geteuid(), HASH_DIGITS, hash_bytes(key, strlen(key)));
    return spare;
}

static uint32_t byte_of(enum spare_holder holder)
{
    return CLIENTS_FILE_FIRST_FREE_BYTE + (uint32_t)holder;
}

/* It tries again because another shmd may be removing the file as unused. */
int spare_file_hold(const struct spare_file *spare, enum spare_holder holder)
{
    for (int tries = 0; tries < HOLD_TRIES; tries++) {
        int fd = own_file_open(spare->path);
        if (fd < 0 || (lease_take(fd, byte_of(holder)) && !file_was_removed(fd)))
            return fd;
        close(fd);
        poll(NULL, 0, RETRY_PAUSE_MS);
    }
    return -1;
}

static int open_existing(int directory, const char *name)
{
    struct stat status;
    int fd = openat(directory, name, O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0 || (fstat(fd, &status) == 0 && status.st_uid == geteuid()))
        return fd;
    close(fd);
    return -1;
}

bool spare_file_is_held(const struct spare_file *spare, enum spare_holder holder)
{
    int fd = open_existing(AT_FDCWD, spare->path);
    if (fd < 0)
        return false;
    bool held = !lease_has_ended(fd, byte_of(holder));
    close(fd);
    return held;
}

bool spare_file_has_clients(const struct spare_file *spare)
{
    int fd = open_existing(AT_FDCWD, spare->path);
    if (fd < 0)
        return false;
    bool locked = clients_file_has_anyone(fd);
    close(fd);
    return locked;
}

/* The lock on the whole file shows that it has no holder, and keeps one from coming meanwhile. */
static void remove_if_unused(int directory, const char *name)
{
    int fd = open_existing(directory, name);
    if (fd < 0)
        return;
    struct flock all = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    if (fcntl(fd, F_OFD_SETLK, &all) == 0 && !file_was_removed(fd))
        unlinkat(directory, name, 0);
    close(fd);
}

void spare_files_remove_unused(void)
{
    DIR *directory = opendir(SPARE_DIRECTORY);
    if (!directory)
        return;
    char prefix[NAME_MAX];
    size_t length = (size_t)snprintf(prefix, sizeof prefix, SPARE_PREFIX, (unsigned)geteuid());
    for (const struct dirent *entry; (entry = readdir(directory));) {
        const char *name = entry->d_name;
        if (strncmp(name, prefix, length) == 0 && strlen(name + length) == HASH_DIGITS &&
            strspn(name + length, "0123456789abcdef") == HASH_DIGITS)
            remove_if_unused(dirfd(directory), name);
    }
    closedir(directory);
}

/* The files beside a socket. Other users may be able to write to the directory, so each file's
 * owner and type are checked when it is opened. */
#include "command/socket_files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "os/error.h"

/* The sticky bit tells systemd-tmpfiles not to remove a file for its age. */
enum { SOCKET_FILE_MODE = S_ISVTX | S_IRUSR | S_IWUSR };

int socket_directory_open(const struct address *address)
{
    char directory[PATH_MAX];
    address_get_directory(address, directory);
    return open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC);
}

struct file_name {
    char text[NAME_MAX + 1];
};

static struct file_name file_name(const struct address *address, const char *suffix)
{
    struct file_name name;
    (void)snprintf(name.text, sizeof name.text, "%s%s", address_file_name(address), suffix);
    return name;
}

/* Goes through the directory, because with the suffix the whole path may exceed PATH_MAX. */
static int open_beside(const struct address *address, const char *suffix, int flags)
{
    int directory = socket_directory_open(address);
    if (directory < 0)
        return -1;
    int fd = openat(directory, file_name(address, suffix).text,
                    flags | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, SOCKET_FILE_MODE);
    close(directory);
    return fd;
}

int socket_file_peek(const struct address *address, const char *suffix)
{
    return open_beside(address, suffix, O_RDONLY);
}

static bool is_own_plain_file(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 && S_ISREG(status.st_mode) && status.st_uid == geteuid() &&
           status.st_nlink <= 1;
}

int own_file_open(const char *path)
{
    int fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC, SOCKET_FILE_MODE);
    if (fd < 0 || is_own_plain_file(fd))
        return fd;
    close(fd);
    errno = EACCES;
    return -1;
}

int socket_file_open(const struct address *address, const char *suffix, int flags)
{
    int fd = open_beside(address, suffix, flags | O_CREAT | O_NOFOLLOW);
    if (fd < 0)
        return error_from_errno("choose another heap name or $SHM_RUNTIME_DIR; cannot open %s%s",
                                address->shown, suffix);
    if (is_own_plain_file(fd))
        return fd;
    close(fd);
    return error_set(EACCES,
                     "%s%s belongs to another user or is not a plain file; remove it, or choose "
                     "another heap name",
                     address->shown, suffix);
}

bool file_was_removed(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 && status.st_nlink == 0;
}

bool socket_file_is(const struct address *address, const char *suffix, int fd)
{
    int named = open_beside(address, suffix, O_PATH | O_NOFOLLOW);
    if (named < 0) /* another error, such as a lack of descriptors, says nothing about the file */
        return errno != ENOENT && errno != ENOTDIR;
    struct stat there;
    struct stat ours;
    bool same = fstat(named, &there) == 0 && fstat(fd, &ours) == 0 && there.st_dev == ours.st_dev &&
                there.st_ino == ours.st_ino;
    close(named);
    return same;
}

void socket_file_remove(const struct address *address, const char *suffix)
{
    int directory = socket_directory_open(address);
    if (directory < 0)
        return;
    unlinkat(directory, file_name(address, suffix).text, 0);
    close(directory);
}

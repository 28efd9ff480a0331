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

int socket_file_open(const struct address *address, const char *suffix, int flags)
{
    int fd = open_beside(address, suffix, flags | O_CREAT | O_NOFOLLOW);
    if (fd < 0)
        return error_from_errno("choose another heap name or $SHM_RUNTIME_DIR; cannot open %s%s",
                                address->shown, suffix);
    struct stat status;
    if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode) && status.st_uid == geteuid() &&
        status.st_nlink <= 1)
        return fd;
    close(fd);
    return error_set(EACCES,
                     "%s%s belongs to another user or is not a plain file; remove it, or choose "
                     "another heap name",
                     address->shown, suffix);
}

void socket_file_remove(const struct address *address, const char *suffix)
{
    int directory = socket_directory_open(address);
    if (directory < 0)
        return;
    unlinkat(directory, file_name(address, suffix).text, 0);
    close(directory);
}

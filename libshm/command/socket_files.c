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

struct socket_file_path socket_file_path(const struct address *address, const char *suffix)
{
    struct socket_file_path path;
    (void)snprintf(path.text, sizeof path.text, "%s%s", address->path, suffix);
    return path;
}

int socket_file_open(const struct address *address, const char *suffix, int flags)
{
    struct socket_file_path path = socket_file_path(address, suffix);
    int fd =
        open(path.text, flags | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC, SOCKET_FILE_MODE);
    if (fd < 0)
        return error_from_errno("choose another heap name or $SHM_RUNTIME_DIR; cannot open %s",
                                path.text);
    struct stat status;
    if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode) && status.st_uid == geteuid() &&
        status.st_nlink <= 1)
        return fd;
    close(fd);
    return error_set(EACCES,
                     "%s belongs to another user or is not a plain file; remove it, or choose "
                     "another heap name",
                     path.text);
}

void socket_file_remove(const struct address *address, const char *suffix)
{
    unlink(socket_file_path(address, suffix).text);
}

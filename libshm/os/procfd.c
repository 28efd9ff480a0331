/* Reaches open files through /proc. A file is opened only once it is known to be a regular one:
 * opening another process's pipe or device could block, or disturb it. */
#include "os/procfd.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "os/descriptor.h"
#include "os/error.h"

enum { PROC_PATH_BYTES = 48, DECIMAL = 10 };

struct search {
    enum procfd_files files;
    procfd_filter wanted;
    void *context;
};

struct procfd_path procfd_path(int fd)
{
    struct procfd_path path;
    /* Not /proc/self, whose descriptors vanish when the main thread exits. */
    (void)snprintf(path.text, sizeof path.text, "/proc/thread-self/fd/%d", fd);
    return path;
}

int procfd_reopen(int fd, int mode)
{
    struct procfd_path path = procfd_path(fd);
    int reopened = NEW_FD(open(path.text, mode | O_CLOEXEC));
    return reopened < 0 ? error_from_errno("cannot reopen a file through %s", path.text) : reopened;
}

static DIR *open_directory(const char *path)
{
    int fd = NEW_FD(open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    DIR *directory = fd < 0 ? NULL : fdopendir(fd);
    if (fd >= 0 && !directory)
        fd_close(fd);
    return directory;
}

static bool names_heap_memfd(int directory, const char *entry)
{
    static const char prefix[] = "/memfd:" PROCFD_MEMFD_PREFIX;
    char target[sizeof prefix - 1];
    return readlinkat(directory, entry, target, sizeof target) == (ssize_t)sizeof target &&
           memcmp(target, prefix, sizeof target) == 0;
}

static int open_if_regular(int directory, const char *entry)
{
    int handle = NEW_FD(openat(directory, entry, O_PATH | O_CLOEXEC));
    if (handle < 0)
        return -1;
    struct stat status;
    bool regular = fstat(handle, &status) == 0 && S_ISREG(status.st_mode);
    int fd = regular ? procfd_reopen(handle, O_RDONLY | O_NONBLOCK) : -1;
    close(handle);
    return fd;
}

/* Returns a descriptor, or an errno negated. */
static int search_links(pid_t pid, const char *table, const struct search *search)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof path, "/proc/%d/%s", (int)pid, table);
    DIR *links = open_directory(path);
    if (!links)
        return errno == ENOENT ? -ESRCH : -errno;
    int found = -ENOENT;
    for (const struct dirent *link; found < 0 && (link = readdir(links));) {
        if (search->files == PROCFD_MEMFDS && !names_heap_memfd(dirfd(links), link->d_name))
            continue;
        int fd = open_if_regular(dirfd(links), link->d_name);
        if (fd >= 0 && search->wanted(fd, search->context))
            found = fd;
        else if (fd >= 0)
            close(fd);
    }
    closedir(links);
    return found;
}

int procfd_find(pid_t pid, enum procfd_files files, procfd_filter wanted, void *context)
{
    const struct search search = {files, wanted, context};
    int found = search_links(pid, "fd", &search);
    if (found == -ESRCH)
        return error_set(ESRCH, "there is no process %d", (int)pid);
    if (found == -ENOENT) {
        found = search_links(pid, "map_files", &search);
        if (found < 0)
            return error_set(ENOENT, "process %d has no heap open", (int)pid);
    }
    if (found < 0) {
        errno = -found;
        return error_from_errno("cannot look into process %d, which may take root", (int)pid);
    }
    return found;
}

int procfd_find_anywhere(procfd_filter wanted, void *context)
{
    DIR *processes = open_directory("/proc");
    if (!processes)
        return error_from_errno("cannot list /proc");
    int found = -1;
    for (const struct dirent *process; found < 0 && (process = readdir(processes));) {
        long pid = strtol(process->d_name, NULL, DECIMAL);
        if (pid > 0)
            found = procfd_find((pid_t)pid, PROCFD_MEMFDS, wanted, context);
    }
    closedir(processes);
    return found < 0 ? error_set(ENOENT, "no process within reach has the heap open") : found;
}

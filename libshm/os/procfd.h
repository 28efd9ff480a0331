/* Reaches open files through /proc: this process's own, and the heaps of others. */
#ifndef SHM_OS_PROCFD_H
#define SHM_OS_PROCFD_H

#include <fcntl.h>
#include <stdbool.h>
#include <sys/types.h>

#define PROCFD_MEMFD_PREFIX "libshm:" /* a heap's memfd is named by this and its socket's path */

struct procfd_path {
    char text[48];
};

/* The link in /proc that stands for `fd`. */
struct procfd_path procfd_path(int fd);

/* Opens the file behind `fd` on a new, close-on-exec description. `mode` is O_RDONLY or O_RDWR. */
int procfd_reopen(int fd, int mode);

enum procfd_files {
    PROCFD_MEMFDS,     /* only the memfds of heaps */
    PROCFD_ALL_REGULAR /* every regular file, since any could be a backing file */
};

/* Says whether a file is the wanted one. `fd` is read-only, and the filter must not close it. */
typedef bool (*procfd_filter)(int fd, void *context);

/* Shows `wanted` the files that process `pid` has open, then those that it has only mapped (which
 * the kernel grants to root alone). A file may come more than once. Returns a read-only descriptor
 * of the first one accepted. ESRCH: no such process. EACCES: out of reach. ENOENT: none accepted.
 */
int procfd_find(pid_t pid, enum procfd_files files, procfd_filter wanted, void *context);

/* As procfd_find for memfds, over every process within reach. ENOENT: none accepted. */
int procfd_find_anywhere(procfd_filter wanted, void *context);

#endif

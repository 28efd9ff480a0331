/* Keeping descriptors safely inside a program that knows nothing about them.
 *
 * Two things can go wrong. If the program has closed 0, 1 or 2, a new descriptor takes that number
 * and receives the program's output. And the program may close a descriptor of ours and reuse its
 * number, even for the same file. */
#ifndef SHM_OS_DESCRIPTOR_H
#define SHM_OS_DESCRIPTOR_H

#include <stdbool.h>
#include <sys/types.h>

/* Between stdio_guard_begin and stdio_guard_end, no new descriptor gets the number 0, 1 or 2. Each
 * of them that is closed is filled with a placeholder, on which reads and writes still fail with
 * EBADF. Guards do not nest, and should enclose only a short call. Neither function changes errno.
 */
struct stdio_guard {
    bool locked;
    unsigned filled; /* one bit for each placeholder */
    int cancel_state;
};

struct stdio_guard stdio_guard_begin(void);
void stdio_guard_end(const struct stdio_guard *guard);

/* Moves a descriptor above 2 if it is not there, and returns its number or -1. This covers a
 * standard descriptor that another thread closed after the guard began. -1 is passed through. */
int fd_above_stdio(int fd);

/* The result of a call that makes one descriptor, such as open or socket, made under a guard. */
#define NEW_FD(call)                                                                               \
    __extension__({                                                                                \
        struct stdio_guard guard_ = stdio_guard_begin();                                           \
        int fd_ = fd_above_stdio(call);                                                            \
        stdio_guard_end(&guard_);                                                                  \
        fd_;                                                                                       \
    })

/* A fork is bracketed by these, so that the child inherits no placeholder and no held lock. */
void stdio_guards_block(void);
void stdio_guards_unblock(void);

/* Marks an open file description as ours, by setting its file offset to a value that nothing else
 * in this process has. The library never reads or writes at that offset. Returns the mark, or 0 if
 * the file system does not allow so large an offset. */
off_t fd_mark(int fd);

/* Whether `fd` is still the description that was given `mark`. A mark of 0 matches any. */
bool fd_has_mark(int fd, off_t mark);

/* Closes `fd` without changing errno. */
void fd_close(int fd);

#endif

/* Tethers: keeping an open file description, and so its locks, until this address space ends.
 *
 * On most file systems a mapping does that. On overlayfs it does not, because the mapping refers to
 * the underlying file while the locks belong to the overlay's. So a tether sends the descriptor to
 * a socket that no one reads, and starts an asynchronous poll of that socket which never completes.
 * The poll keeps the socket, and the socket's queue keeps the description. The kernel cancels the
 * poll when the address space ends, at death or exec, and a fork child does not inherit it.
 *
 * A tether needs no descriptor once it is made. It counts against fs.aio-max-nr, and against the
 * user's descriptors in flight, which RLIMIT_NOFILE limits. Ending one takes some milliseconds. */
#ifndef SHM_OS_TETHER_H
#define SHM_OS_TETHER_H

#include <stdbool.h>

/* Whether `fd` is on a file system where a mapping is known not to keep its description open. */
bool tether_is_needed(int fd);

/* Tethers the description of `fd`, which the caller may then close. It briefly needs one more
 * descriptor. Returns the tether, or 0 with errno set. */
unsigned long tether_description(int fd);
void tether_end(unsigned long tether);

#endif

/* Leases, by which the kernel tells who is alive.
 *
 * A lease is a write lock on one byte of the heap's file, held by an open file description of its
 * own. Once a client's lease is anchored, no descriptor keeps that description open: only a mapping
 * that children do not inherit, and on overlayfs a tether (see tether.h). So the lease ends exactly
 * with the address space: on death or exec, and not on SIGSTOP or when descriptors are closed. It
 * does not depend on PIDs. */
#ifndef SHM_OS_LEASE_H
#define SHM_OS_LEASE_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* What keeps a lease's description open. All zero if there is no lease. */
struct lease {
    void *mapping;
    unsigned long tether;
    int fd; /* kept from lease_keep to lease_anchor if a tether is needed, and otherwise 0 */
    off_t fd_mark;
};

/* False, with errno set, if the byte is taken. */
bool lease_take(int fd, uint32_t byte);
void lease_drop(int fd, uint32_t byte);

/* Takes over `fd`, and keeps its description open in a way that a fork child inherits. */
bool lease_keep(struct lease *lease, int fd);

/* Ties a kept lease to this address space alone. After a false, with errno set, the lease may have
 * ended. A true is no proof that it holds, so check it with lease_has_ended. */
bool lease_anchor(struct lease *lease);

/* Gives up this process's part in a lease, whether it is anchored, only kept, or absent. */
void lease_end(struct lease *lease);

/* In a fork child: forgets a lease that the parent had anchored. */
void lease_forget(struct lease *lease);

/* True only if the kernel says that no one holds the lease. `fd` must hold none itself. */
bool lease_has_ended(int fd, uint32_t byte);

#endif

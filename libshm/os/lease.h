/* Leases: the kernel's word on who is alive.
 *
 * A lease is a write lock on one byte of the heap's file, held by an open file description of its
 * own. Once anchored, only a mapping that children do not inherit keeps that description open. So
 * the lease ends exactly with the address space: on death or exec, and not on SIGSTOP or when
 * descriptors are closed. It does not depend on PIDs. */
#ifndef SHM_OS_LEASE_H
#define SHM_OS_LEASE_H

#include <stdbool.h>
#include <stdint.h>

/* False, with errno set, if the byte is taken. */
bool lease_take(int fd, uint32_t byte);
void lease_drop(int fd, uint32_t byte);

/* Ties the description to this address space, and closes `fd`. NULL on failure. */
void *lease_anchor(int fd);
void lease_end(void *anchor);

/* True only if the kernel says that no one holds the lease. `fd` must hold none itself. */
bool lease_has_ended(int fd, uint32_t byte);

#endif

/* The process-wide list of handles, the lock that guards it, and what fork does to them.
 *
 * Private locks are taken in this order, and before any shared one: the process's lock, then a
 * handle's mutex. */
#ifndef SHM_CLIENT_PROCESS_FORK_H
#define SHM_CLIENT_PROCESS_FORK_H

#include "client/handle/handle.h"

/* Takes the process's lock. In a fork child it first forgets what belonged to the parent. False,
 * with the error set, if the library cannot be set up. */
bool process_lock(void);
void process_unlock(void);

/* Makes this process a client of a writable heap, unless it is one. Under the process's lock. */
int process_join(shm_heap *handle);

/* Keeps spare descriptors while any handle is writable. Call it when the list has changed. */
void process_update_spares(void);

/* The first handle. Under the process's lock. */
extern shm_heap *process_handles;

#endif

/* How a fork child becomes a client, with its parent's holds and open section.
 *
 * Usually the parent claims the slot, takes the lease and copies the holds before the fork. So the
 * child needs no rights of its own, and its holds are in force even if the parent exits at once. If
 * the fork fails, the lease ends and the slot is reaped.
 *
 * If the parent could not do that, or the fork ran no handlers, the child joins by itself later. It
 * takes the holds only if it can prove that none of their objects has been collected meanwhile.
 * Otherwise the handle is useless from then on, and says so.
 *
 * Everything here is called under the process's lock. */
#ifndef SHM_CLIENT_PROCESS_INHERIT_H
#define SHM_CLIENT_PROCESS_INHERIT_H

#include "client/handle/handle.h"

/* Makes this process a client of a writable heap, unless it is one. */
int inherit_join(shm_heap *handle);

/* The three steps of a fork. The first two are called with the handle's mutex. */
void inherit_prepare(shm_heap *handle);
void inherit_finish_in_parent(shm_heap *handle);
void inherit_finish_in_child(shm_heap *handle);

#endif

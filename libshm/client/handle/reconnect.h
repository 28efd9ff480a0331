/* Noticing that the broker has gone, and handing the heap back to its successor. */
#ifndef SHM_CLIENT_HANDLE_RECONNECT_H
#define SHM_CLIENT_HANDLE_RECONNECT_H

#include "client/handle/handle.h"

/* Offers the heap to a shmd that waits for it, as contact_hand_back does. */
int reconnect_offer(shm_heap *handle, int timeout_ms);

/* Makes that offer, at most once a second, if no broker serves the heap. It is meant for slow
 * paths: it never blocks, and it makes no system call while a broker runs. */
void reconnect_if_unserved(shm_heap *handle);

#endif

/* Asking things of the broker, and helping a new one to find the heap. */
#ifndef SHM_CLIENT_CONTROL_H
#define SHM_CLIENT_CONTROL_H

#include "client/mcache.h"

/* As shm_collect, giving up once the broker has made no progress for `patience_ms`. */
int control_collect(struct mcache *cache, int patience_ms);

/* For slow paths. While a broker runs it makes no system call, and it never blocks. */
void control_offer_heap_if_unserved(shm_heap *handle);

#endif

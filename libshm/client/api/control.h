/* Asking things of the broker. */
#ifndef SHM_CLIENT_API_CONTROL_H
#define SHM_CLIENT_API_CONTROL_H

#include "client/cache/mcache.h"

/* As shm_collect, giving up once the broker has made no progress for `patience_ms`. */
int control_collect(struct mcache *cache, int patience_ms);

#endif

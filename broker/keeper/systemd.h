/* The two things that shmd asks of systemd: readiness, and a store that keeps the heap's memfd. */
#ifndef SHM_BROKER_KEEPER_SYSTEMD_H
#define SHM_BROKER_KEEPER_SYSTEMD_H

#include "wire/address.h"

/* Returns the heap that systemd passed back from its descriptor store, on a new open file
 * description, or -1. Closes any other descriptors that were passed. */
int systemd_take_heap(void);

/* These do nothing without $NOTIFY_SOCKET. */
void systemd_store_heap(int heap, const struct address *address);
void systemd_notify(const char *state);

#endif

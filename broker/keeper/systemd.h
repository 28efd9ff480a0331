/* The two things that shmd asks of systemd: readiness, and a store that keeps the heap's memfd. */
#ifndef SHM_BROKER_KEEPER_SYSTEMD_H
#define SHM_BROKER_KEEPER_SYSTEMD_H

/* The heap that came back from the store, on a description of its own, or -1. Closes whatever else
 * was passed. */
int systemd_take_heap(void);

/* These do nothing without $NOTIFY_SOCKET. */
void systemd_store_heap(int heap);
void systemd_notify(const char *state);

#endif

/* Waiting for a channel to have room or a message: first by spinning, and then asleep. */
#ifndef SHM_CHANNEL_CHANNEL_WAIT_H
#define SHM_CHANNEL_CHANNEL_WAIT_H

#include "heap/channel/channel.h"

struct mcache;

enum direction { SENDING, RECEIVING };

struct waiter {
    struct mcache *cache;
    struct channel_view view;
    enum direction direction;
    int timeout;
    uint64_t deadline; /* 0 until the first wait */
};

/* False only if the send or receive would have to wait. */
bool channel_is_ready(const struct waiter *waiter);

/* Waits until another try is worthwhile. False, with the error set, once the time is up. */
bool channel_wait(struct waiter *waiter);

/* Follows each send or receive that succeeds. */
void channel_wait_note_success(const struct waiter *waiter);

#endif

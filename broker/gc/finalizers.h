/* The broker's side of finalizers. Each function may be run again, by this broker or the next.
 * Those that return false must be. */
#ifndef SHM_BROKER_GC_FINALIZERS_H
#define SHM_BROKER_GC_FINALIZERS_H

#include "broker/gc/mark.h"

/* Follows the finalizers' two kinds of edge. An object that is reachable keeps its finalizer's
 * channel alive. An object that waits to be sent lives if its channel is reachable, since no one
 * else could receive it. Neither is a root, so a cycle through finalizers is garbage like any
 * other. Marking may enable more edges, so repeat this until it leads to nothing new. */
void finalizers_mark(struct marker *marker);

/* Once all that is reachable is marked: makes the finalizers of the other objects due. */
bool finalizers_find_due(struct marker *marker);

/* Once marking is over: removes the finalizers of the objects that it has not reached. */
bool finalizers_drop_unreached(struct marker *marker);

/* The finalizers that are due and have yet to be sent, channel by channel. It is private, and only
 * saves walks over the table: each finalizer is read again before it is sent. Only marking makes a
 * finalizer due, so a complete list stays complete until the next cycle. All zero is a list that
 * has yet to be made. */
struct backlog {
    struct unsent *unsent; /* sorted by channel */
    size_t count, room;
    struct backlog_queue *queues; /* one for each channel that still has some */
    size_t queue_count;
    bool is_complete;
};

static inline bool backlog_is_empty(const struct backlog *backlog)
{
    return backlog->is_complete && backlog->queue_count == 0;
}

/* Frees the list, so that the next delivery makes it again. */
void backlog_forget(struct backlog *backlog);

/* Sends the objects that are due and have room, and returns how many it is done with. With a
 * complete list it looks only at those, and at one more for each full channel. It runs no barrier,
 * so it must not be called while marking. */
size_t finalizers_deliver(struct heap *heap, struct backlog *backlog);

#endif

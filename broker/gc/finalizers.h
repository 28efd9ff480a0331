/* The broker's side of finalizers. Each function returns false if it was held up by a lock, and may
 * be run again, by this broker or the next. */
#ifndef SHM_BROKER_GC_FINALIZERS_H
#define SHM_BROKER_GC_FINALIZERS_H

#include "broker/gc/mark.h"

/* Removes the finalizers of closed channels, and marks the channels of armed finalizers. An object
 * that waits to be sent and its channel keep each other alive, but only if one of them is black
 * already, because no one will make room in a channel that cannot be reached. So the caller
 * repeats this until it marks nothing new. */
bool finalizers_mark(struct marker *marker);

/* Makes the finalizers of white objects ready. Call it once everything reachable is black. */
bool finalizers_find_due(struct heap *heap);

/* Sends the objects that are ready. It runs no write barrier, so it must not be called while
 * marking. It also returns false if a full channel has left an object waiting. */
bool finalizers_deliver(struct heap *heap);

#endif

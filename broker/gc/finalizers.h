/* The broker's side of finalizers. Each function returns false if it was held up by a lock, and may
 * be run again, by this broker or the next. */
#ifndef SHM_BROKER_GC_FINALIZERS_H
#define SHM_BROKER_GC_FINALIZERS_H

#include "broker/gc/mark.h"

/* Removes the finalizers of closed channels, and marks the channels of those that are armed. An
 * object that waits to be sent and its channel are marked only once either is black: no one will
 * make room in a channel that cannot be reached. So repeat it until it leads to nothing new. */
bool finalizers_mark(struct marker *marker);

/* Once all that is reachable is black: makes the finalizers of white objects ready. */
bool finalizers_find_due(struct heap *heap);

/* Sends the objects that are ready; never while marking, since it runs no barrier. False also if
 * a full channel has left one waiting. */
bool finalizers_deliver(struct heap *heap);

#endif

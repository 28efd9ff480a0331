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

/* Sends the objects that are due. It runs no barrier, so it must not be called while marking. False
 * also if a full channel has left one waiting. */
bool finalizers_deliver(struct heap *heap);

#endif

/* The broker's side of finalizers. Each function returns false if it was held up by a lock, and may
 * be run again, by this broker or the next. */
#ifndef SHM_BROKER_FINALIZERS_H
#define SHM_BROKER_FINALIZERS_H

#include "broker/mark.h"

/* Marks every finalizer's channel, and the objects that wait to be sent. */
bool finalizers_mark(struct marker *marker);

/* Once all that is reachable is black: makes the finalizers of white objects ready. */
bool finalizers_find_due(struct heap *heap);

/* Sends the objects that are ready; never while marking, since it runs no barrier. False also if
 * a full channel has left one waiting. */
bool finalizers_deliver(struct heap *heap);

#endif

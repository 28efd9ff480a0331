/* Refilling the bins of an mcache. */
#ifndef SHM_CLIENT_CACHE_REFILL_H
#define SHM_CLIENT_CACHE_REFILL_H

#include "client/cache/mcache.h"

/* Gives an empty bin a slot. False at the limit, with no error set. */
bool mcache_refill(struct mcache *cache, unsigned span_class);

/* Takes a slot and zeroes it. A ref of 0 at the limit. */
struct shm_inline_slot mcache_take_zeroed(struct mcache *cache, unsigned span_class);

/* For an object whose own class has no slot. If the thread is about to be refused, it refills the
 * bin of the nearest class that can take the object, and returns that class. Otherwise it returns
 * 0. */
unsigned mcache_refill_other(struct mcache *cache, unsigned span_class, size_t align);

/* Any of the above may have taken a span for a single use. This gives it back. */
void mcache_return_single_use(struct mcache *cache);

#endif

/* What a call does when the heap has no room for it.
 *
 * It joins the queue of waiters. When its turn comes, it frees all that can be freed without the
 * broker, and tries again. If there may be garbage, it then waits for the collector. It is refused
 * only when there is nothing left to free, or when what is left is out of reach.
 *
 * None of this walks the whole heap, unless a client has died or a collection is under way. */
#ifndef SHM_CLIENT_CACHE_LIMIT_H
#define SHM_CLIENT_CACHE_LIMIT_H

#include "client/cache/mcache.h"

/* One try at whatever needs the memory. It returns false only for want of room, and then sets no
 * error and leaves nothing half done. */
typedef bool (*limit_attempt)(struct mcache *cache, void *context);

/* Repeats an attempt that has just failed. `size` is about how many bytes it needs. False with
 * ENOMEM set, and with the reason for shm_last_shortage. */
__attribute__((cold)) bool limit_retry(struct mcache *cache, size_t size, limit_attempt attempt,
                                       void *context);

/* Frees all that can be freed without the broker: this thread's cache, what dead clients owned, and
 * every span that is known to be empty. True if it freed a span that the thread did not own. */
bool limit_reclaim(struct mcache *cache);

#endif

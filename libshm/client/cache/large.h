/* Large objects, which have one span each.
 *
 * A large span has an owner only while a thread is allocating, resizing, freeing or caching it. So
 * a live object belongs to no one, and the reaper finds a killed thread's unfinished work by
 * looking for the spans that name that thread as their owner. */
#ifndef SHM_CLIENT_CACHE_LARGE_H
#define SHM_CLIENT_CACHE_LARGE_H

#include "client/cache/mcache.h"

enum contents {
    ANY_CONTENTS,
    ZEROED,
    HALF_COPIED, /* as ANY_CONTENTS, and the caller is about to write at least the first half */
};

/* An owned span for `size` bytes whose slot is still free, or NULL at the limit with no error set.
 * The caller makes the slot live and then calls large_publish. */
struct mspan *large_take(struct mcache *cache, size_t size, size_t align, enum scanning scanning,
                         enum contents contents);

static inline void large_publish(struct mspan *span)
{
    /* Pairs with the compare-and-swap in large_own. */
    store_release(&span->owner, 0);
}

/* Makes this thread the owner of the span of the manual object at `ref`, until large_publish.
 * Returns false if the span has no such object, or another live thread is freeing or resizing
 * it. It takes the span from a dead owner, and waits for no lock. */
bool large_own(struct mcache *cache, struct mspan *span, shm_ref ref);

/* Frees that object. Fails as large_own does. */
bool large_free(struct mcache *cache, struct mspan *span, shm_ref ref);

/* As large_free, but the pages go straight back to the mheap, and not to the thread's cache. */
bool large_free_uncached(struct mcache *cache, struct mspan *span, shm_ref ref);

#endif

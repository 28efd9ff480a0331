/* Giving an mcache's spans back to the heap. */
#ifndef SHM_CLIENT_CACHE_RELEASE_H
#define SHM_CLIENT_CACHE_RELEASE_H

#include "client/cache/mcache.h"

/* Return a small span to the mcentral. The first takes a span that is on none of the mcache's
 * lists, and the second an index into the class's kept spans. */
void mcache_release_span(struct mcache *cache, unsigned span_class, uint32_t id);
void mcache_release_kept(struct mcache *cache, unsigned span_class, uint32_t index);

/* Announces that a span has a free slot. It is called after a free that did not go on the bin's
 * stack, if the span is not announced already. It may also take or give up a span. */
void mcache_announce(struct mcache *cache, struct mspan *span);

/* Fits the budget to what the cache holds and `bytes` more, and evicts what then does not fit.
 * False if those bytes do not. */
bool mcache_review_budget(struct mcache *cache, uint64_t bytes);

bool mcache_make_room_slowly(struct mcache *cache, uint64_t bytes);

/* Raises the budget or evicts, until `bytes` more fit. False if they must not be cached. */
static inline bool mcache_make_room(struct mcache *cache, uint64_t bytes)
{
    return likely(mcache_bytes(cache) + bytes <= cache->budget.bytes) ||
           mcache_make_room_slowly(cache, bytes);
}

/* Before the heap grows, gives back what is cached and empty, except large spans in steady use. */
void mcache_release_empty(struct mcache *cache);

/* Gives back every small span. */
void mcache_release_small(struct mcache *cache);

/* For an mcache that a later thread will have. The current spans become anyone's to take, but the
 * empty ones are left for a sweep to free, since that thread would make them again. */
void mcache_leave_to_successor(struct mcache *cache);

#endif

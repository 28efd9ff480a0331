/* Giving an mcache's spans back to the heap. */
#ifndef SHM_CLIENT_CACHE_RELEASE_H
#define SHM_CLIENT_CACHE_RELEASE_H

#include "client/cache/mcache.h"

/* Recomputes the thread's share of the limit. */
void mcache_set_budget(struct mcache *cache);

/* Removes a small span from the mcache's byte count and index of owned pages. The caller then
 * returns it to the mcentral. */
void mcache_disown(struct mcache *cache, unsigned span_class, uint32_t id);

/* Return a small span to the mcentral. The first takes a span that is on none of the mcache's
 * lists, and the second an index into the class's kept spans. */
void mcache_release_span(struct mcache *cache, unsigned span_class, uint32_t id);
void mcache_release_kept(struct mcache *cache, unsigned span_class, uint32_t index);

/* Announces that a span has a free slot. It is called after a free that did not go on the bin's
 * stack, if the span is not announced already. */
void mcache_announce(struct mcache *cache, struct mspan *span);

/* Evicts until `bytes` more fit the budget, or nothing is left to evict. */
void mcache_make_room(struct mcache *cache, uint64_t bytes);

/* Gives back what is cached and empty. */
void mcache_release_empty(struct mcache *cache);

/* Gives back everything. */
void mcache_flush(struct mcache *cache);

#endif

/* Giving an mcache's spans back to the heap. */
#ifndef SHM_CLIENT_CACHE_RELEASE_H
#define SHM_CLIENT_CACHE_RELEASE_H

#include "client/cache/mcache.h"

/* Recomputes the thread's share of the limit. */
void mcache_set_budget(struct mcache *cache);

/* Takes a small span off the mcache's books. The caller then returns it to the mcentral. */
void mcache_disown(struct mcache *cache, unsigned span_class, uint32_t id);

/* Returns a small span to the mcentral: one that is on no list of the mcache, or a kept one. */
void mcache_release_span(struct mcache *cache, unsigned span_class, uint32_t id);
void mcache_release_kept(struct mcache *cache, unsigned span_class, uint32_t index);

/* Follows a free that the stack could not take, in a span with no announcement yet. */
void mcache_announce(struct mcache *cache, struct mspan *span);

/* Evicts until `bytes` more fit the budget, or nothing is left to evict. */
void mcache_make_room(struct mcache *cache, uint64_t bytes);

/* Gives back what is cached and empty. */
void mcache_release_empty(struct mcache *cache);

/* Gives back everything. */
void mcache_flush(struct mcache *cache);

#endif

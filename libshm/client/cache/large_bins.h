/* The per-thread cache of freed large spans, in bins by length.
 *
 * A cached span is marked OWNER_IDLE, and a sweeper may take it away at any time. So an entry is
 * only a hint, and the thread must win its span back with a compare-and-swap. */
#ifndef SHM_CLIENT_CACHE_LARGE_BINS_H
#define SHM_CLIENT_CACHE_LARGE_BINS_H

#include "client/handle/mcache.h"
#include "heap/span/mcentral.h"

enum { BINS_PER_DOUBLING_LOG = 3 };

static inline unsigned large_bin_of(uint32_t npages)
{
    unsigned log = 31 - (unsigned)__builtin_clz(npages);
    unsigned shift = log > BINS_PER_DOUBLING_LOG ? log - BINS_PER_DOUBLING_LOG : 0;
    return (shift << BINS_PER_DOUBLING_LOG) + (npages >> shift);
}

static inline bool large_swap_owner(struct mspan *span, uint32_t expected, uint32_t desired)
{
    return atomic_compare_exchange_strong(&span->owner, &expected, desired);
}

static inline bool large_bins_can_keep(const struct mcache *cache, uint32_t npages)
{
    return npages <= LARGE_CACHED_PAGES &&
           cache->large_bins[large_bin_of(npages)].count < LARGE_BIN_DEPTH;
}

/* Caches a span that the thread owns and whose slot is free. */
static inline void large_bins_keep(struct mcache *cache, struct mspan *span)
{
    uint32_t npages = span->npages;
    struct large_bin *bin = &cache->large_bins[large_bin_of(npages)];
    bin->spans[bin->count].id = (uint32_t)(span - cache->spans);
    bin->spans[bin->count++].npages = npages;
    cache->large_bins_used |= (uint64_t)1 << large_bin_of(npages);
    bin->pages += npages;
    cache->large_bytes += npages * PAGE_BYTES;
    /* Pairs with the compare-and-swap of whoever takes it. */
    store_release(&span->owner, cache->thread | OWNER_IDLE);
    if (unlikely(!load_relaxed(&span->announced)))
        mspan_note_changed(cache->heap, (uint32_t)(span - cache->spans));
}

/* Takes a span of `npages` or a little more from the cache, and makes this thread its owner.
 * Returns NULL if there is none. */
struct mspan *large_bins_take(struct mcache *cache, uint32_t npages);

/* Gives back one cached span. False if there is none. */
bool large_bins_evict(struct mcache *cache);

#endif

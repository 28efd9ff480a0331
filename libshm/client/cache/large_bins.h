/* The per-thread cache of freed large spans, in bins by length.
 *
 * A cached span is marked OWNER_IDLE, and a sweeper may take it away at any time. So an entry is
 * only a hint, and the thread must win its span back with a compare-and-swap. */
#ifndef SHM_CLIENT_CACHE_LARGE_BINS_H
#define SHM_CLIENT_CACHE_LARGE_BINS_H

#include "heap/span/mcentral.h"

enum {
    BINS_PER_DOUBLING_LOG = 3,
    LARGE_BINS = 57, /* eight per doubling, up to LARGE_CACHED_PAGES */
    LARGE_CACHED_PAGES = 512,
    LARGE_BIN_DEPTH = 7,
};

struct large_bin {
    uint32_t count, pages;
    struct {
        uint32_t id, npages;
    } spans[LARGE_BIN_DEPTH];
};

struct large_bins {
    struct heap *heap;
    struct mspan *spans; /* the heap's */
    uint32_t thread;
    uint64_t bytes;
    uint64_t used; /* one bit per bin that is not empty */
    uint64_t hits; /* requests that it has served since mcache_release_empty */
    struct large_bin bins[LARGE_BINS];
};

/* The bins must be empty. */
static inline void large_bins_open(struct large_bins *large, struct heap *heap, uint32_t thread)
{
    large->heap = heap;
    large->spans = heap->spans;
    large->thread = thread;
}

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

static inline bool large_bins_can_keep(const struct large_bins *large, uint32_t npages)
{
    return npages <= LARGE_CACHED_PAGES &&
           large->bins[large_bin_of(npages)].count < LARGE_BIN_DEPTH;
}

/* Caches a span that the thread owns and whose slot is free. */
static inline void large_bins_keep(struct large_bins *large, struct mspan *span)
{
    uint32_t npages = span->npages;
    struct large_bin *bin = &large->bins[large_bin_of(npages)];
    bin->spans[bin->count].id = (uint32_t)(span - large->spans);
    bin->spans[bin->count++].npages = npages;
    large->used |= (uint64_t)1 << large_bin_of(npages);
    bin->pages += npages;
    large->bytes += npages * PAGE_BYTES;
    /* Pairs with the compare-and-swap of whoever takes it. */
    store_release(&span->owner, large->thread | OWNER_IDLE);
    if (unlikely(!load_relaxed(&span->announced)))
        mspan_note_changed(large->heap, (uint32_t)(span - large->spans));
}

/* Takes a span of `npages` or a little more from the cache, and makes this thread its owner.
 * Returns NULL if there is none. */
struct mspan *large_bins_take(struct large_bins *large, uint32_t npages);

/* Gives back one cached span. False if there is none. */
bool large_bins_evict(struct large_bins *large);

#endif

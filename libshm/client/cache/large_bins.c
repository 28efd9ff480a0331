/* The per-thread cache of freed large spans. */
#include "client/cache/large_bins.h"

/* How many bins larger than the wanted one a cached span may be. */
enum { BINS_AHEAD = 3 };

/* Removes an entry from the cache, and returns its span, now owned by this thread. Returns NULL if
 * a sweeper has taken the span. */
static struct mspan *reclaim_entry(struct large_bins *large, unsigned number, uint32_t index)
{
    struct large_bin *bin = &large->bins[number];
    struct mspan *span = &large->spans[bin->spans[index].id];
    uint32_t npages = bin->spans[index].npages;
    bin->spans[index] = bin->spans[--bin->count];
    large->used &= ~((uint64_t)(bin->count == 0) << number);
    bin->pages -= npages;
    large->bytes -= npages * PAGE_BYTES;

    if (!large_swap_owner(span, large->thread | OWNER_IDLE, large->thread))
        return NULL;
    if (span->npages == npages)
        return span;
    /* A sweeper took the span, and its record was reused for a span of another length that is now
     * in this same cache. That span has its own entry, so leave it idle. */
    store_release(&span->owner, large->thread | OWNER_IDLE);
    return NULL;
}

struct mspan *large_bins_take(struct large_bins *large, uint32_t npages)
{
    unsigned number = large_bin_of(npages);
    uint64_t near = large->used >> number & ((2U << BINS_AHEAD) - 1);
    for (; near; near &= near - 1) {
        unsigned candidate = number + (unsigned)__builtin_ctzll(near);
        const struct large_bin *bin = &large->bins[candidate];
        for (uint32_t index = bin->count; index-- > 0;) {
            struct mspan *span =
                bin->spans[index].npages >= npages ? reclaim_entry(large, candidate, index) : NULL;
            if (span)
                return span;
        }
    }
    return NULL;
}

/* The bin to evict from. It prefers a bin that takes many pages and has many spans, since the
 * remaining ones can serve the same requests. */
static unsigned least_useful_bin(const struct large_bins *large)
{
    uint64_t worst = 0;
    for (uint64_t used = large->used; used; used &= used - 1) {
        unsigned number = (unsigned)__builtin_ctzll(used);
        const struct large_bin *bin = &large->bins[number];
        worst = max_u64(worst, (uint64_t)bin->pages * bin->count * LARGE_BINS + number);
    }
    return (unsigned)(worst % LARGE_BINS);
}

bool large_bins_evict(struct large_bins *large)
{
    if (!large->used)
        return false;
    struct mspan *span = reclaim_entry(large, least_useful_bin(large), 0);
    if (span)
        mspan_discard(large->heap, (uint32_t)(span - large->spans));
    return true;
}

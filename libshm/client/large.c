/* Large objects. */
#include "client/large.h"

#include <string.h>

#include "client/grow.h"
#include "heap/clients.h"
#include "heap/reap.h"

enum {
    BINS_PER_DOUBLING_LOG = 3,
    BINS_AHEAD = 3, /* how much larger a cached span may be than the one that is wanted */
};

static unsigned bin_of(uint32_t npages)
{
    unsigned log = 31 - (unsigned)__builtin_clz(npages);
    unsigned shift = log > BINS_PER_DOUBLING_LOG ? log - BINS_PER_DOUBLING_LOG : 0;
    return (shift << BINS_PER_DOUBLING_LOG) + (npages >> shift);
}

static bool swap_owner(struct mspan *span, uint32_t expected, uint32_t desired)
{
    return atomic_compare_exchange_strong(&span->owner, &expected, desired);
}

/* Removes an entry from the cache, and owns its span unless a sweeper has taken it. */
static struct mspan *reclaim_entry(struct mcache *cache, unsigned number, uint32_t index)
{
    struct large_bin *bin = &cache->large_bins[number];
    struct mspan *span = &cache->spans[bin->spans[index].id];
    uint32_t npages = bin->spans[index].npages;
    bin->spans[index] = bin->spans[--bin->count];
    cache->large_bins_used &= ~((uint64_t)(bin->count == 0) << number);
    bin->pages -= npages;
    cache->large_bytes -= npages * PAGE_BYTES;

    if (!swap_owner(span, cache->thread | OWNER_IDLE, cache->thread))
        return NULL;
    if (span->npages == npages)
        return span;
    /* It was taken, and its record has come back to this cache as another span. */
    store_release(&span->owner, cache->thread | OWNER_IDLE);
    return NULL;
}

static struct mspan *take_cached(struct mcache *cache, uint32_t npages)
{
    unsigned number = bin_of(npages);
    uint64_t near = cache->large_bins_used >> number & ((2U << BINS_AHEAD) - 1);
    for (; near; near &= near - 1) {
        unsigned candidate = number + (unsigned)__builtin_ctzll(near);
        const struct large_bin *bin = &cache->large_bins[candidate];
        for (uint32_t index = bin->count; index-- > 0;) {
            struct mspan *span =
                bin->spans[index].npages >= npages ? reclaim_entry(cache, candidate, index) : NULL;
            if (span)
                return span;
        }
    }
    return NULL;
}

struct mspan *large_take(struct mcache *cache, size_t size, size_t align, enum scanning scanning,
                         enum contents contents)
{
    if (grow_is_hopeless(cache->heap, size))
        return NULL;
    uint32_t npages = max_u32((uint32_t)((size + PAGE_BYTES - 1) / PAGE_BYTES), 1);
    bool cacheable = npages <= LARGE_CACHED_PAGES && align <= PAGE_BYTES && scanning == NOSCAN;
    struct mspan *span = cacheable ? take_cached(cache, npages) : NULL;
    uint32_t needzero = span ? span->npages : 0;
    if (!span) {
        struct span_request request = {
            .state = SPAN_IN_USE,
            .span_class = span_class_of(0, scanning),
            .npages = npages,
            .align = max_u32((uint32_t)(align / PAGE_BYTES), 1),
            .owner = cache->thread,
            .backing = contents == ZEROED ? BACK_ON_TOUCH : BACK_AHEAD,
        };
        struct span_grant grant;
        if (!grow(cache, &request, &grant))
            return NULL;
        span = &cache->spans[grant.id];
        needzero = grant.needzero;
    }
    if (contents == ZEROED)
        memset(cache->base + span->start, 0, needzero * PAGE_BYTES);
    return span;
}

/* Frees a span that this thread owns and whose slot is free. */
static void give_back(struct mcache *cache, struct mspan *span)
{
    mheap_free_own_span(cache->heap, (uint32_t)(span - cache->spans));
}

/* A span is worth less the more room it takes, and the more others could serve in its place. */
static unsigned least_useful_bin(const struct mcache *cache)
{
    uint64_t worst = 0;
    for (uint64_t used = cache->large_bins_used; used; used &= used - 1) {
        unsigned number = (unsigned)__builtin_ctzll(used);
        const struct large_bin *bin = &cache->large_bins[number];
        worst = max_u64(worst, (uint64_t)bin->pages * bin->count * LARGE_BINS + number);
    }
    return (unsigned)(worst % LARGE_BINS);
}

bool large_evict(struct mcache *cache)
{
    if (!cache->large_bins_used)
        return false;
    struct mspan *span = reclaim_entry(cache, least_useful_bin(cache), 0);
    if (span)
        give_back(cache, span);
    return true;
}

static void keep_or_give_back(struct mcache *cache, struct mspan *span)
{
    uint32_t npages = span->npages;
    uint64_t bytes = npages * PAGE_BYTES;
    if (npages > LARGE_CACHED_PAGES || bytes > cache->budget / 2 ||
        cache->large_bins[bin_of(npages)].count == LARGE_BIN_DEPTH) {
        give_back(cache, span);
        return;
    }
    mcache_make_room(cache, bytes);
    struct large_bin *bin = &cache->large_bins[bin_of(npages)];
    bin->spans[bin->count].id = (uint32_t)(span - cache->spans);
    bin->spans[bin->count++].npages = npages;
    cache->large_bins_used |= (uint64_t)1 << bin_of(npages);
    bin->pages += npages;
    cache->large_bytes += bytes;
    /* Pairs with the compare-and-swap of whoever takes it. */
    store_release(&span->owner, cache->thread | OWNER_IDLE);
}

static bool holds_manual_object(struct mspan *span, shm_ref ref)
{
    return slot_is_manual(load_acquire(&span->large_slot)) && racy_load(&span->start) == ref;
}

bool large_own(struct mcache *cache, struct mspan *span, shm_ref ref)
{
    if (!holds_manual_object(span, ref))
        return false;
    if (unlikely(!swap_owner(span, 0, cache->thread))) {
        /* Its owner may have been killed, perhaps in a resize that has yet to be rolled back. */
        clients_retire_dead(cache->heap);
        reap_orphans(cache->heap);
        if (!holds_manual_object(span, ref) || !swap_owner(span, 0, cache->thread))
            return false;
    }
    if (holds_manual_object(span, ref))
        return true;
    swap_owner(span, cache->thread, 0); /* another free has come and gone */
    return false;
}

bool large_free(struct mcache *cache, struct mspan *span, shm_ref ref)
{
    if (!large_own(cache, span, ref))
        return false;
    /* Commit point. Killed before it, the reaper clears the owner and the object lives on; after
     * it, the reaper frees the span. */
    store_release(&span->large_slot, SLOT_FREE);
    keep_or_give_back(cache, span);
    return true;
}

/* Large objects. */
#include "client/cache/large.h"

#include <string.h>

#include "client/cache/grow.h"
#include "client/cache/large_bins.h"
#include "client/cache/release.h"
#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/reap.h"

static const enum prefault prefault_for[] = {
    [ANY_CONTENTS] = PREFAULT, [ZEROED] = FAULT_ON_TOUCH, [HALF_COPIED] = PREFAULT_HALF};

struct mspan *large_take(struct mcache *cache, size_t size, size_t align, enum scanning scanning,
                         enum contents contents)
{
    if (heap_can_never_fit(cache->heap, size))
        return NULL;
    uint32_t npages = max_u32((uint32_t)((size + PAGE_BYTES - 1) / PAGE_BYTES), 1);
    bool cacheable = npages <= LARGE_CACHED_PAGES && align <= PAGE_BYTES && scanning == NOSCAN;
    struct mspan *span = cacheable ? large_bins_take(&cache->large, npages) : NULL;
    uint32_t needzero = span ? span->npages : 0;
    cache->large.hits += span != NULL;
    if (!span) {
        struct span_request request = {
            .state = SPAN_IN_USE,
            .span_class = span_class_of(0, scanning),
            .npages = npages,
            .align = max_u32((uint32_t)(align / PAGE_BYTES), 1),
            .owner = cache->thread,
            .prefault = prefault_for[contents],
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

static void keep_or_give_back(struct mcache *cache, struct mspan *span)
{
    uint64_t bytes = span->npages * PAGE_BYTES;
    if (bytes <= cache->budget.ceiling / 2 && large_bins_can_keep(&cache->large, span->npages) &&
        mcache_make_room(cache, bytes))
        large_bins_keep(&cache->large, span);
    else
        mspan_discard(cache->heap, (uint32_t)(span - cache->spans));
}

static bool holds_manual_object(struct mspan *span, shm_ref ref)
{
    return slot_is_manual(load_acquire(&span->large_slot)) && racy_load(&span->start) == ref;
}

bool large_own(struct mcache *cache, struct mspan *span, shm_ref ref)
{
    if (!holds_manual_object(span, ref))
        return false;
    if (unlikely(!large_swap_owner(span, 0, cache->thread))) {
        /* Its owner may have been killed. */
        clients_retire_dead(cache->heap);
        do
            lock_forget_busy();
        while (!reap_orphans(cache->heap) && lock_outwait(cache->heap));
        if (!holds_manual_object(span, ref) || !large_swap_owner(span, 0, cache->thread))
            return false;
    }
    if (holds_manual_object(span, ref))
        return true;
    /* Another thread freed the object between the first check and the swap. */
    large_swap_owner(span, cache->thread, 0);
    return false;
}

static inline bool free_slot(struct mcache *cache, struct mspan *span, shm_ref ref)
{
    if (!large_own(cache, span, ref))
        return false;
    /* Commit point. If the thread is killed before this store, the reaper clears the owner and the
     * object lives on. If it is killed afterwards, the reaper frees the span. */
    store_release(&span->large_slot, SLOT_FREE);
    return true;
}

bool large_free(struct mcache *cache, struct mspan *span, shm_ref ref)
{
    if (!free_slot(cache, span, ref))
        return false;
    keep_or_give_back(cache, span);
    return true;
}

bool large_free_uncached(struct mcache *cache, struct mspan *span, shm_ref ref)
{
    if (!free_slot(cache, span, ref))
        return false;
    mspan_discard(cache->heap, (uint32_t)(span - cache->spans));
    return true;
}

/* Large objects. */
#include "client/cache/large.h"

#include <string.h>

#include "client/cache/grow.h"
#include "client/cache/large_bins.h"
#include "client/cache/release.h"
#include "heap/base/clients.h"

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

/* It retires a dead thread's client, so that its locks can be taken over too. */
static bool thread_has_ended(struct heap *heap, uint32_t thread)
{
    uint32_t client = load_acquire(&heap->threads[thread].client);
    if (client && client_is_alive(heap, client))
        return false;
    if (client)
        client_retire(heap, client);
    return true;
}

/* Takes the span from a thread that was killed while it made, resized or freed the object. A resize
 * commits by storing the span's length, so that is right even before the resize is rolled back.
 *
 * The reaper clears the owner before it lets a new thread have the dead one's slot. So if that slot
 * is in use again, the span has no owner by now, unless the program is racing to free it twice. */
static __attribute__((noinline)) bool take_from_dead_owner(struct mcache *cache, struct mspan *span,
                                                           shm_ref ref)
{
    uint32_t owner = load_acquire(&span->owner);
    bool is_dead = owner != 0 && owner < heap_thread_count(cache->heap) &&
                   thread_has_ended(cache->heap, owner);
    /* Commit point. Whichever thread the span names, the reaper finds it once that one is dead. */
    return holds_manual_object(span, ref) &&
           ((is_dead && large_swap_owner(span, owner, cache->thread)) ||
            large_swap_owner(span, 0, cache->thread));
}

bool large_own(struct mcache *cache, struct mspan *span, shm_ref ref)
{
    if (!holds_manual_object(span, ref))
        return false;
    if (unlikely(!large_swap_owner(span, 0, cache->thread)) &&
        !take_from_dead_owner(cache, span, ref))
        return false;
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

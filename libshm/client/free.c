/* Freeing manual objects. A free is checked against the span's record and the slot's byte, and
 * never reads or writes the object. It takes no lock and no atomic instruction, whoever owns the
 * span, except to announce the first free since the span was last scanned. */
#include "client/large.h"
#include "client/lookup.h"
#include "client/profile.h"
#include "client/thread.h"

static __attribute__((noinline)) int announce(struct mspan *span)
{
    mcache_announce(thread_cache, span);
    return 0;
}

static inline int free_small(struct mcache *cache, struct mspan *span, struct free_slot freed)
{
    /* Read first: once the slot is free, a span that is not ours may be gone. */
    bool ours = load_relaxed(&span->owner) == cache->thread;
    struct bin *bin = &cache->bins[span->span_class];
    keep_in_register(bin);

    /* Commit point. Killed after it, only the announcement is lost. Pairs with the acquire in
     * slots_free_word. */
    store_release(freed.slot, SLOT_FREE);
    if (likely(ours && bin->top != bin->end)) {
        *bin->top++ = freed;
        return 0;
    }
    return likely(load_relaxed(&span->announced)) ? 0 : announce(span);
}

static __attribute__((noinline)) int free_slow(shm_heap *heap, shm_ref ref)
{
    if (!ref && heap)
        return 0;
    struct mcache *cache = mcache_of(heap);
    struct object object;
    if (!cache)
        return -1;
    cache->pages = pagealloc_opened(&cache->heap->objects);

    if (object_find(cache->heap, ref, &object) == SHM_LIFETIME_MANUAL) {
        if (object.state & SLOT_SAMPLED)
            profile_forget(cache, &object, ref);
        if (object.view.kind == SPAN_SMALL)
            return free_small(cache, object.view.span, (struct free_slot){ref, object.slot});
        if (large_free(cache, object.view.span, ref))
            return 0;
    }
    atomic_fetch_add(&cache->heap->header->counters.bad_frees, 1);
    return lookup_refuse(cache->heap, ref, "shm_free needs a live manual object, freed only once");
}

static __attribute__((noinline)) int free_not_small(shm_heap *heap, shm_ref ref, struct mspan *span)
{
    return large_free(thread_cache, span, ref) ? 0 : free_slow(heap, ref);
}

int shm_free(shm_heap *heap, shm_ref ref)
{
    struct mcache *cache = thread_cache;
    if (unlikely(cache->fast_handle != heap || ref >> PAGE_SHIFT >= cache->pages))
        return free_slow(heap, ref);

    struct mspan *span = &cache->spans[load_relaxed(&cache->page_map[ref >> PAGE_SHIFT])];
    uint64_t offset = ref - span->start;
    if (unlikely(offset >= span->limit))
        return free_not_small(heap, ref, span);

    uint64_t scaled = offset * span->div_magic;
    _Atomic uint8_t *slot = (_Atomic uint8_t *)(cache->base + span->slots + (scaled >> 32));
    if (unlikely((uint32_t)scaled >= span->div_magic || load_once(uint8_t, slot) != SLOT_MANUAL))
        return free_slow(heap, ref);
    return free_small(cache, span, (struct free_slot){ref, slot});
}

int shm_flush(shm_heap *heap)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    mcache_flush(cache);
    return 0;
}

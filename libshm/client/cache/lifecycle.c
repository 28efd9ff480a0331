/* Opening and emptying an mcache. */
#include "client/cache/lifecycle.h"

#include "client/cache/release.h"

void mcache_open(struct mcache *cache, shm_heap *handle, struct thread_state *state,
                 uint32_t thread)
{
    struct heap *heap = &handle->heap;
    cache->heap = heap;
    cache->handle = handle;
    cache->state = state;
    cache->thread = thread;
    cache->slot = &heap->threads[thread];
    cache->base = heap->base;
    cache->spans = heap->spans;
    cache->page_map = heap->page_map;
    cache->pages = pagealloc_opened(&heap->objects);
    for (size_t i = 0; i <= FINE_LIMIT / FINE_STEP; i++)
        cache->fast.fine_bins[i] = bin_offset(span_class_of(size_class_fine[i], NOSCAN));
    cache->mutexes = (struct mutex_cache){0};
    budget_set_ceiling(&cache->budget, heap);
    large_bins_open(&cache->large, heap, thread);
    profile_open(&cache->sampler, handle, thread, &cache->fast.next_sample);
    cache->debug = handle->debug;
    if (cache->debug)
        cache->debugger.handle = handle;
    /* The fast paths run only if fast.handle equals the caller's handle. Debug mode needs the slow
     * paths, so it stores the mcache's own address, which equals no handle. NULL would not do,
     * because a caller that passes NULL for the heap would match it. */
    cache->fast.handle = cache->debug ? (shm_heap *)cache : handle;
}

void mcache_flush(struct mcache *cache)
{
    thread_holds_flush(&cache->holds, cache->handle);
    mutex_cache_flush(&cache->mutexes, cache->heap);
    if (unlikely(cache->debug))
        debug_flush(&cache->debugger);
    while (large_bins_evict(&cache->large)) {
    }
    region_chunks_flush(&cache->regions, cache->heap);
    mcache_release_small(cache);
    cache->budget.bytes = 0;
    cache->budget.wait = 0;
    budget_return(&cache->budget, cache->slot, mcache_bytes(cache));
}

/* Flushing also empties the bins and the index of owned pages. */
void mcache_close(struct mcache *cache, enum mcache_future future)
{
    if (future == MCACHE_BECOMES_SPARE) {
        cache->budget.refused = false;
        mcache_leave_to_successor(cache);
    }
    mcache_flush(cache);
    cache->fast.handle = NULL;
    cache->pages = 0;
    cache->heap = NULL;
}

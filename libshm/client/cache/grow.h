/* Getting pages from the mheap, and reusing memory before taking more. */
#ifndef SHM_CLIENT_CACHE_GROW_H
#define SHM_CLIENT_CACHE_GROW_H

#include "client/cache/mcache.h"
#include "heap/page/memory_queue.h"
#include "heap/span/mheap.h"

/* Makes a new span. If that would make more memory resident, it first does some sweeping. False at
 * the limit, with no error set. The caller then turns to limit_retry. */
bool grow(struct mcache *cache, struct span_request *request, struct span_grant *grant);

/* Lengthens a large span that the thread owns to `npages`, in place. False if it cannot. */
bool grow_in_place(struct mcache *cache, const struct span_view *view, uint32_t npages);

/* True if other threads wait for the memory that this one would take. */
static inline bool grow_must_wait(const struct mcache *cache, uint32_t npages)
{
    return memory_queue_blocks(cache->heap, cache->thread, npages) &&
           !cache->at_limit.ignores_queue;
}

#endif

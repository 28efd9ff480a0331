/* Getting pages from the mheap: reusing memory before taking more, and what to do at the limit. */
#ifndef SHM_CLIENT_CACHE_GROW_H
#define SHM_CLIENT_CACHE_GROW_H

#include "client/cache/mcache.h"
#include "heap/mheap.h"

/* A new span. If it would make more memory resident, some sweeping is done first. False at the
 * limit, with no error set. */
bool grow_try(struct mcache *cache, struct span_request *request, struct span_grant *grant);

/* Frees all that can be freed without the broker: this thread's cache, what dead clients owned,
 * and every empty span. */
void grow_reclaim(struct mcache *cache);

/* Calls grow_try. If that meets the limit, calls grow_reclaim and tries once more. */
bool grow(struct mcache *cache, struct span_request *request, struct span_grant *grant);

/* True if no amount of freeing could make room for `size` bytes. */
bool grow_is_hopeless(const struct heap *heap, size_t size);

/* Sets ENOMEM, with a message that says why `size` bytes could not be allocated. Returns 0. */
__attribute__((cold)) shm_ref grow_failed(struct heap *heap, size_t size);

#endif

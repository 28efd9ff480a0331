/* The heap profiler's recording. docs/profiling.md describes what it is for.
 *
 * A large object or a region's span is labelled with its site, which takes one store and no lock.
 * Small objects are sampled: each allocated byte is picked with the same probability. An object
 * with a picked byte gets a special record, whose weight is the object's size divided by the
 * probability of picking it. So sums of weights are unbiased.
 *
 * Nothing here fails, and nothing changes errno: a record with no room is left out. */
#ifndef SHM_CLIENT_DIAGNOSE_PROFILE_H
#define SHM_CLIENT_DIAGNOSE_PROFILE_H

#include "client/handle/handle.h"
#include "client/handle/mcache.h"
#include "heap/span/object.h"

/* Reads SHM_PROFILE and SHM_PROFILE_INTERVAL. Fails with EINVAL if either is invalid. */
int profiler_open(struct profiler *profiler);
void profiler_close(struct profiler *profiler);

/* Sets a new mcache's first next_sample. Under the process's lock. */
void profile_open(struct mcache *cache);

/* Records an allocation that took next_sample below zero, and draws the next. Returns `ref`. */
shm_ref profile_sample(struct mcache *cache, shm_ref ref, size_t size, const void *caller);

/* Counts `size` requested bytes. If it returns true, the caller must call profile_sample. */
static inline bool profile_is_due(struct mcache *cache, size_t size)
{
    cache->fast.next_sample -= (int64_t)size;
    return cache->fast.next_sample < 0;
}

/* Counts a new, live, small object of `size` requested bytes. Returns `ref`. */
static inline shm_ref profile_count(struct mcache *cache, shm_ref ref, size_t size,
                                    const void *caller)
{
    return likely(!profile_is_due(cache, size)) ? ref : profile_sample(cache, ref, size, caller);
}

/* Drops the record of a manual object with SLOT_SAMPLED, just before it is freed. */
void profile_forget(struct mcache *cache, shm_ref ref);

/* Called after the thread has asked the mheap for a span. If the heap has grown, sampling goes back
 * to its default interval. */
void profile_note_growth(struct mcache *cache);

static inline struct recent_site *profile_recent_site(struct mcache *cache, const void *caller)
{
    /* No two calls are closer than four bytes. */
    return &cache->recent_sites[(uintptr_t)caller / 4 % RECENT_SITES];
}

uint32_t profile_find_site(struct mcache *cache, const void *caller);

/* Labels a large or region span that the thread owns. A new object's must be labelled before it is
 * live, since a cached span keeps its last label, whose site may be gone. */
static inline void profile_label(struct mcache *cache, struct mspan *span, const void *caller)
{
    const struct recent_site *recent = profile_recent_site(cache, caller);
    store_relaxed(&span->site, likely(recent->caller == caller) ? recent->site
                                                                : profile_find_site(cache, caller));
}

#endif

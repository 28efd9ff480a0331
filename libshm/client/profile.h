/* The heap profiler's sampling. */
#ifndef SHM_CLIENT_PROFILE_H
#define SHM_CLIENT_PROFILE_H

#include "client/mcache.h"
#include "heap/object.h"

/* Sets a new mcache's first next_sample. */
void profile_open(struct mcache *cache);

/* Records an allocation that took next_sample below zero, and draws the next. Returns `ref`. */
shm_ref profile_sample(struct mcache *cache, shm_ref ref, size_t size, const void *caller);

/* Counts a new, live object of `size` requested bytes. Returns `ref`. */
static inline shm_ref profile_count(struct mcache *cache, shm_ref ref, size_t size,
                                    const void *caller)
{
    cache->next_sample -= (int64_t)size;
    return likely(cache->next_sample >= 0) ? ref : profile_sample(cache, ref, size, caller);
}

/* Drops the record of a manual object with SLOT_SAMPLED, just before it is freed. */
void profile_forget(struct mcache *cache, const struct object *object, shm_ref ref);

#endif

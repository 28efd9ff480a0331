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
#include "heap/span/object.h"

enum { RECENT_SITES = 64 };

struct recent_site {
    const void *caller;
    uint32_t site;
};

/* One thread's state. */
struct sampler {
    shm_heap *handle;
    uint32_t thread;
    int64_t *next_sample; /* the fast paths' count of the bytes that are left until then */
    uint64_t random;
    uint64_t interval;   /* the mean that next_sample was drawn with */
    uint32_t stretch;    /* how many times the mean is doubled, because samples came too fast */
    uint64_t in_use;     /* the heap's bytes in use when it was last doubled */
    uint64_t sampled_at; /* by clock_coarse */
    uint64_t debt;       /* nanoseconds by which samples are ahead of their pace */
    const void *outer;   /* during shm_alloc_from, the return address that it was given */
    struct recent_site recent_sites[RECENT_SITES];
};

/* Reads SHM_PROFILE and SHM_PROFILE_INTERVAL. Fails with EINVAL if either is invalid. */
int profiler_open(struct profiler *profiler);
void profiler_close(struct profiler *profiler);

/* Draws a thread's first next_sample. Under the process's lock. */
void profile_open(struct sampler *sampler, shm_heap *handle, uint32_t thread, int64_t *next_sample);

/* Records an allocation that took next_sample below zero, and draws the next. Returns `ref`. */
shm_ref profile_sample(struct sampler *sampler, shm_ref ref, size_t size, const void *caller);

/* Drops the record of a manual object with SLOT_SAMPLED, just before it is freed. */
void profile_forget(struct sampler *sampler, shm_ref ref);

/* Called after the thread has asked the mheap for a span. If the heap has grown, sampling goes back
 * to its default interval. */
void profile_note_growth(struct sampler *sampler);

static inline struct recent_site *profile_recent_site(struct sampler *sampler, const void *caller)
{
    /* No two calls are closer than four bytes. */
    return &sampler->recent_sites[(uintptr_t)caller / 4 % RECENT_SITES];
}

uint32_t profile_find_site(struct sampler *sampler, const void *caller);

/* Labels a large or region span that the thread owns. A new object's must be labelled before it is
 * live, since a cached span keeps its last label, whose site may be gone. */
static inline void profile_label(struct sampler *sampler, struct mspan *span, const void *caller)
{
    const struct recent_site *recent = profile_recent_site(sampler, caller);
    store_relaxed(&span->site, likely(recent->caller == caller)
                                   ? recent->site
                                   : profile_find_site(sampler, caller));
}

#endif

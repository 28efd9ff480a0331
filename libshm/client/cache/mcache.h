/* The mcache: one thread's private record of the spans that it owns in one heap.
 *
 * Everything here is a hint. A slot that the mcache lists is still SLOT_FREE in shared memory, so
 * nothing is lost with the mcache when its thread is killed, or when it is wiped in a fork child.
 *
 * A free slot is listed in at most one place: on its bin's stack of recent frees, or in the bin's
 * alloc_cache. That holds because alloc_cache is refilled only while the stack is empty.
 *
 * The bins and the index of owned pages are defined in <shm/inline.h>, since programs have their
 * layout compiled in. The index lets a free into a span that the thread owns be checked with no
 * look at the page map or the span's record. A free that misses it goes the general way, which
 * fills it.
 *
 * Each other part is a struct of its own. The file that defines it is handed that part alone, and
 * does not include this one. */
#ifndef SHM_CLIENT_CACHE_MCACHE_H
#define SHM_CLIENT_CACHE_MCACHE_H

#include <shm/inline.h>
#include <string.h>

#include "client/cache/budget.h"
#include "client/cache/credit.h"
#include "client/cache/large_bins.h"
#include "client/cache/mutex_cache.h"
#include "client/cache/pace.h"
#include "client/cache/region_chunks.h"
#include "client/cache/tiny_block.h"
#include "client/diagnose/debug.h"
#include "client/diagnose/profile.h"
#include "client/handle/thread_holds.h"
#include "heap/page/pagealloc.h"
#include "heap/span/mspan.h"

enum {
    STACK_SLOTS = 68, /* not a power of two, so that the stacks use different cache sets */
    KEPT_SPANS = 60,
};

_Static_assert((int)SHM_INLINE_BINS == SPAN_CLASSES && (int)SHM_INLINE_MAX_SIZE == FINE_LIMIT &&
                   (int)SHM_INLINE_SIZE_STEP == FINE_STEP && SHM_INLINE_PAGE_BYTES == PAGE_BYTES &&
                   (int)SHM_INLINE_FREE == SLOT_FREE && (int)SHM_INLINE_LIVE == SLOT_MANUAL,
               "the fast paths know the heap's format");

/* The spans of one span class that the thread owns. */
struct bin_spans {
    uint32_t current;   /* the span that alloc_cache comes from, or 0 */
    uint32_t freeindex; /* the slot at which the scan of that span resumes */
    uint32_t yield;     /* free slots that the scan has found so far */
    uint8_t poor_scans; /* scans in a row that found few */
    uint8_t
        hot_crowded_scans;  /* scans in a row of crowded spans, during which the stack was used */
    bool is_first_scan;     /* the current span has just been taken, and was not kept */
    uint8_t overflows;      /* spans that the stack has overflowed into since the last refill */
    bool freed;             /* the thread has freed in this class since the last refill */
    bool needzero;          /* the scan may find slots that were used before */
    uint32_t last_returned; /* to take first: a single-use one, or an exited thread's */
    uint32_t draining;      /* the span of the latest announcement; see mcache_announce */
    uint32_t count;
    uint32_t kept[KEPT_SPANS]; /* scanned spans, oldest first, kept so that their frees are local */
};

/* The small spans that the thread owns. See refill.c and release.c. */
struct small_spans {
    uint64_t bytes;      /* of the spans in `classes` */
    uint32_t single_use; /* a span that it owns for just the allocation under way, or 0 */
    uint32_t refills;
    uint32_t evict_class; /* the span class at which eviction resumes */
    uint32_t stacks_used;
    struct bin_spans classes[SPAN_CLASSES];
    /* These are handed to the bins as they are used. */
    struct shm_inline_slot stacks[SIZE_CLASSES][STACK_SLOTS];
};

/* How the thread's growth of the heap has gone. See grow.c. */
struct growth_history {
    uint64_t bytes;          /* since it released its empty spans */
    uint32_t sweep_halvings; /* sweeps before growth that found nothing, in a row */
    struct prefault_credit credit;
};

/* What the thread has done when the heap had no room. See limit.c. */
struct at_limit {
    bool ignores_queue;        /* it has given up waiting its turn, and tries once more */
    bool takes_any_slot;       /* it would be refused otherwise, so one of another class will do */
    uint64_t swept_cycle;      /* the latest that it has helped to sweep */
    uint64_t next_death_check; /* by clock_coarse */
};

struct mcache {
    struct shm_inline_cache fast; /* first, so that the thread's pointer to it finds the rest */

    /* Copies from `heap`, which save a free one load each. */
    uint64_t pages; /* how many page map entries are known to be in open arenas */
    const _Atomic uint32_t *page_map;
    struct mspan *spans;
    char *base;

    /* Whose it is. */
    uint32_t thread;
    unsigned debug;    /* the handle's DEBUG_ flags */
    struct heap *heap; /* NULL until the mcache is opened */
    shm_heap *handle;
    struct thread_state *state;
    struct thread *slot; /* its own, in shared memory */

    /* The parts. The large ones come last, so that a short-lived thread touches few pages. */
    struct budget budget;
    struct growth_history growth;
    struct at_limit at_limit;
    struct thread_holds holds;
    struct pace pace;
    struct tiny_block tiny;
    struct region_chunks regions;
    struct mutex_cache mutexes;
    struct sampler sampler;
    struct large_bins large;
    struct small_spans small;
    struct debugger debugger;
};

/* What the thread keeps from the others. A span counts whole, since they may empty it. */
static inline uint64_t mcache_bytes(const struct mcache *cache)
{
    return cache->small.bytes + cache->large.bytes + region_chunks_bytes(&cache->regions);
}

/* Counts `size` requested bytes. If it returns true, the caller must call profile_sample. */
static inline bool mcache_sample_is_due(struct mcache *cache, size_t size)
{
    cache->fast.next_sample -= (int64_t)size;
    return cache->fast.next_sample < 0;
}

/* Counts a new, live, small object of `size` requested bytes for the profiler. Returns `ref`. */
static inline shm_ref mcache_count_new(struct mcache *cache, shm_ref ref, size_t size,
                                       const void *caller)
{
    return likely(!mcache_sample_is_due(cache, size))
               ? ref
               : profile_sample(&cache->sampler, ref, size, caller);
}

static inline uint16_t bin_offset(unsigned span_class)
{
    return (uint16_t)(offsetof(struct shm_inline_cache, bins) +
                      span_class * sizeof(struct shm_inline_bin));
}

/* The bin for a manual object of at most MAX_SMALL_SIZE bytes. */
static inline struct shm_inline_bin *bin_for(struct mcache *cache, size_t size)
{
    if (likely(size <= FINE_LIMIT))
        return shm_inline_bin_for(&cache->fast, size);
    return &cache->fast.bins[span_class_of(size_class_of(size), NOSCAN)];
}

/* A bin that was never used has size 0. Callers check this before they read its bin_spans, so that
 * the pages of unused ones are never touched. */
static inline bool bin_is_used(const struct mcache *cache, unsigned span_class)
{
    return cache->fast.bins[span_class].size != 0;
}

static inline uint32_t bin_remove_kept(struct bin_spans *spans, uint32_t index)
{
    uint32_t id = spans->kept[index];
    spans->count--;
    memmove(&spans->kept[index], &spans->kept[index + 1], (spans->count - index) * sizeof id);
    return id;
}

/* Takes a span that the thread is giving up out of the index of owned pages. */
static inline void mcache_unindex(struct mcache *cache, const struct mspan *span)
{
    for (uint32_t i = 0; i < span->npages; i++) {
        struct shm_inline_page *page =
            shm_inline_page_of(&cache->fast, span->start + i * PAGE_BYTES);
        if (page->start == span->start)
            page->nelems = 0;
    }
}

/* The span of an object that this thread has just allocated. */
static inline struct mspan *mcache_span_of(const struct mcache *cache, shm_ref ref)
{
    return &cache->spans[load_relaxed(&cache->page_map[ref >> PAGE_SHIFT])];
}

#endif

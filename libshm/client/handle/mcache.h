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
 * fills it. */
#ifndef SHM_CLIENT_HANDLE_MCACHE_H
#define SHM_CLIENT_HANDLE_MCACHE_H

#include <shm/inline.h>
#include <string.h>

#include "client/handle/mutex_cache.h"
#include "heap/page/pagealloc.h"
#include "heap/span/mspan.h"

enum {
    STACK_SLOTS = 68, /* not a power of two, so that the stacks use different cache sets */
    KEPT_SPANS = 60,
    LARGE_BINS = 57, /* eight per doubling, up to LARGE_CACHED_PAGES */
    LARGE_CACHED_PAGES = 512,
    LARGE_BIN_DEPTH = 7,
    CACHED_REGION_CHUNKS = 16,
    RECENT_SITES = 64,
    QUARANTINED_SPANS = 64,
    DESCRIBED_FREES = 256,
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
    uint32_t last_returned; /* to take first: one that was borrowed, or an exited thread's */
    uint32_t draining;      /* the span of the latest announcement; see mcache_announce */
    uint32_t count;
    uint32_t kept[KEPT_SPANS]; /* scanned spans, oldest first, kept so that their frees are local */
};

struct large_bin {
    uint32_t count, pages;
    struct {
        uint32_t id, npages;
    } spans[LARGE_BIN_DEPTH];
};

struct sampler {
    uint64_t random;
    uint64_t interval;   /* the mean that next_sample was drawn with */
    uint32_t stretch;    /* how many times the mean is doubled, because samples came too fast */
    uint64_t in_use;     /* the heap's bytes in use when it was last doubled */
    uint64_t sampled_at; /* by clock_coarse */
    uint64_t debt;       /* nanoseconds by which samples are ahead of their pace */
    const void *outer;   /* during shm_alloc_from, the return address that it was given */
};

struct recent_site {
    const void *caller;
    uint32_t site;
};

struct debugger {
    uint64_t quarantine_bytes;
    uint32_t quarantine_count;
    uint32_t quarantine[QUARANTINED_SPANS]; /* oldest first */
    uint32_t free_count;
    struct described_free {
        shm_ref ref; /* 0 in an unused entry */
        size_t description;
    } frees[DESCRIBED_FREES]; /* the latest that memcheck has been told of */
};

/* See credit.h. */
struct prefault_credit {
    int64_t bytes;         /* that may be prefaulted on a guess; negative in debt */
    struct page_run probe; /* the fresh part of the latest large object; its end is 0 if none */
    uint32_t paid_end;     /* the probe was prefaulted up to this page, which may lie beyond it */
    uint32_t phase;        /* where the latest sample lay in its probe, as a fraction of 2^32 */
    struct page_run ahead; /* the free pages that it prefaulted beyond its latest growth */
};

struct mcache {
    struct shm_inline_cache fast; /* first, so that the thread's pointer to it finds the rest */

    uint64_t pages; /* how many page map entries are known to be in open arenas */
    const _Atomic uint32_t *page_map;
    struct mspan *spans;
    char *base;
    uint32_t thread;
    unsigned debug; /* the handle's DEBUG_ flags */

    struct heap *heap; /* NULL until the mcache is opened; also the handle's address */
    struct thread_state *state;
    struct thread *slot; /* its own, in shared memory */

    uint64_t budget;           /* the most that mcache_bytes may be; see budget.h */
    uint64_t budget_ceiling;   /* the most that the budget could be if the thread were alone */
    uint32_t budget_wait;      /* requests to refuse before the budget is reviewed again */
    bool budget_refused;       /* the latest review gave less than was needed */
    bool ignores_queue;        /* the thread has given up waiting its turn, and tries once more */
    uint32_t borrowed;         /* the span that it has borrowed for one allocation, or 0 */
    uint64_t swept_cycle;      /* the latest that it has helped to sweep at the limit */
    uint64_t next_death_check; /* at the limit, by clock_coarse */
    uint64_t small_bytes;      /* of the spans in bin_spans */
    uint64_t large_bytes;
    uint64_t grown_bytes;    /* the thread's growth of the heap since it released empty spans */
    uint32_t sweep_halvings; /* sweeps before growth that found nothing, in a row */
    uint32_t refills;
    uint32_t evict_class; /* the span class at which eviction resumes */
    uint32_t stacks_used;

    struct quick_holds *quick_holds; /* or NULL */
    uint32_t slow_holds;             /* those that it has taken without */
    uint64_t collected_bytes;        /* not yet added to gc.allocated */
    struct shm_inline_slot tiny; /* the tiny block that is being filled, if tiny_cycle is current */
    uint64_t tiny_cycle;
    uint32_t tiny_room; /* granules left in that block */

    uint32_t region_chunk_count;
    uint32_t region_chunks[CACHED_REGION_CHUNKS];

    struct mutex_cache mutexes;
    struct prefault_credit credit;
    struct sampler sampler;
    struct recent_site recent_sites[RECENT_SITES];

    uint64_t large_bins_used; /* one bit per bin that is not empty */
    uint64_t large_hits;      /* requests that large_bins has served since mcache_release_empty */
    struct large_bin large_bins[LARGE_BINS];
    struct bin_spans bin_spans[SPAN_CLASSES];
    struct shm_inline_slot stacks[SIZE_CLASSES]
                                 [STACK_SLOTS]; /* handed to the bins as they are used */
    struct debugger debugger;
};

static inline shm_heap *mcache_handle(const struct mcache *cache)
{
    return (shm_heap *)cache->heap;
}

/* What the thread keeps from the others. A span counts whole, since they may empty it. */
static inline uint64_t mcache_bytes(const struct mcache *cache)
{
    return cache->small_bytes + cache->large_bytes +
           cache->region_chunk_count * (REGION_CHUNK_PAGES * PAGE_BYTES);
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

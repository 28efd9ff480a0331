/* mstats: counts per heap, class and client.
 *
 * No allocation or free keeps a counter, so there is none to repair after a kill. Everything here
 * is derived from span records and slot bytes, with no lock and no write. Figures are exact while
 * the heap is quiet. A collected object counts as live until it is swept. */
#ifndef SHM_HEAP_MSTATS_H
#define SHM_HEAP_MSTATS_H

#include <shm/shm.h>

#include "heap/span/mspan.h"

enum { LIFETIMES = SHM_LIFETIME_REGION + 1 };

struct object_count {
    uint64_t objects, bytes;
};

/* What some spans hold. span_bytes = live.bytes + cached_bytes + vacant_bytes + tail_bytes. */
struct usage {
    uint64_t spans, span_bytes;
    struct object_count live;
    struct object_count by_lifetime[LIFETIMES];
    uint64_t cached_bytes; /* free, in spans that a thread or a region owns */
    uint64_t vacant_bytes; /* free, in spans that anyone may take */
    uint64_t tail_bytes;   /* the ends of spans and of tiny blocks, where nothing fits */
};

struct page_count {
    uint64_t taken;
    uint64_t idle;     /* free, and perhaps still resident */
    uint64_t returned; /* free, once used, and given back to the kernel */
};

struct mstats {
    struct shm_stats summary;
    struct usage total;
    struct usage classes[SIZE_CLASSES]; /* class 0 has the large objects */
    struct usage regions;
    uint64_t record_bytes;
    uint64_t idle_bytes;
    uint64_t largest_fit_bytes; /* the largest object that fits now, before any sweeping */
};

struct client_stats {
    uint64_t threads, holds;
    uint64_t waiting_threads, budget_bytes; /* see queue.h and budget.h */
    struct usage owned; /* spans of its threads and its regions, whoever made their objects */
};

typedef void (*span_visitor)(const struct span_view *view, const struct usage *usage,
                             void *context);

void mstats_gather(struct heap *heap, struct mstats *stats);

/* Adds each client's figures to `clients`, which is indexed by slot. What dead clients have left is
 * not counted for any client. */
void mstats_gather_clients(const struct heap *heap, struct client_stats clients[CLIENT_SLOTS]);

/* Counts what is in each span. A span that is replaced meanwhile is left out. */
void mstats_each_span(const struct heap *heap, span_visitor visit, void *context);

/* Counts the pages of the open arena that begins at `page`. */
struct page_count mstats_count_arena(const struct pagealloc *space, uint32_t page);

void usage_add(struct usage *sum, const struct usage *part);

#endif

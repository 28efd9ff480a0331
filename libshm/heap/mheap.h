/* The mheap: makes spans out of pages, and pages out of spans. Each call is one transaction. */
#ifndef SHM_HEAP_MHEAP_H
#define SHM_HEAP_MHEAP_H

#include "heap/mspan.h"

enum prefault {
    FAULT_ON_TOUCH, /* the memory may stay mostly untouched */
    /* It is about to be written, so huge pages are worth making at once. */
    PREFAULT,
};

struct span_request {
    enum span_state state;
    unsigned span_class;
    uint32_t npages;
    uint32_t align; /* in pages; a power of two */
    uint32_t owner;
    enum prefault prefault;
    bool may_grow; /* may use pages that take no memory yet */
};

struct span_grant {
    uint32_t id;
    uint32_t needzero; /* how many leading pages may have been written before */
    uint32_t growth;   /* with MHEAP_WOULD_GROW: about how many pages would become resident */
    bool huge;         /* and whether they would as huge pages */
};

enum mheap_result { MHEAP_DONE, MHEAP_WOULD_GROW, MHEAP_FULL };

/* Makes a span with every slot free. If the caller is killed afterwards, the reaper finds the span
 * by its owner field. */
enum mheap_result mheap_alloc_span(struct heap *heap, const struct span_request *request,
                                   struct span_grant *grant);

/* Frees a span that has no object and that no one else can come to own. False if it has been
 * replaced since the snapshot, or if its pages are locked. */
bool mheap_free_span(struct heap *heap, const struct span_view *view);

/* If the span is retired, gives its records back to its shard. False if that is still busy. */
bool mheap_finish_retired(struct heap *heap, uint32_t id);

/* Changes the length of a live large span without moving it. False if there is no room. */
bool mheap_resize_span(struct heap *heap, const struct span_view *view, uint32_t npages);

/* As shm_set_limit. */
int mheap_set_limit(struct heap *heap, uint64_t bytes);

#endif

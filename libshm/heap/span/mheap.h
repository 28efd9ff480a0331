/* The mheap: makes spans out of pages, and pages out of spans. Each call is one shard_tx. */
#ifndef SHM_HEAP_SPAN_MHEAP_H
#define SHM_HEAP_SPAN_MHEAP_H

#include "heap/page/pagealloc.h"
#include "heap/span/mspan.h"

/* What the caller knows of a new span's use. */
enum prefault {
    FAULT_ON_TOUCH, /* it must take no memory until it is touched */
    PREFAULT,       /* it is likely to be written */
    PREFAULT_HALF,  /* so it is, and its first half for certain */
};

/* Which pages the caller will prefault, of those that it takes. */
struct prefault_plan {
    uint32_t pages; /* this many leading ones */
    /* If not 0, also the free pages after them, up to a multiple of this. It is
     * PREFAULT_BATCH_PAGES or PAGES_PER_HUGE_PAGE. */
    uint32_t step;
};

struct span_request {
    enum span_state state;
    unsigned span_class;
    uint32_t npages;
    uint32_t align; /* in pages; a power of two */
    uint32_t owner;
    enum prefault prefault;
    bool may_grow; /* may use pages that take no memory yet */
    struct prefault_plan plan;
};

struct span_grant {
    uint32_t id;
    uint32_t needzero; /* how many leading pages may have been written before */
    /* The pages to prefault. It begins at the first that was clean, even if it is empty, and at the
     * span's end if none was. */
    struct page_run fresh;
};

enum mheap_result { MHEAP_DONE, MHEAP_WOULD_GROW, MHEAP_FULL };

/* Makes a span with every slot free. If the caller is killed afterwards, the reaper finds the span
 * by its owner field. */
enum mheap_result mheap_alloc_span(struct heap *heap, const struct span_request *request,
                                   struct span_grant *grant);

/* Frees a span that has no object and that no one else can come to own. False if it has been
 * replaced since the snapshot, or if its pages are locked. */
bool mheap_free_span(struct heap *heap, const struct span_view *view);

/* If the span is half-freed, gives its records back to its shard. False if that is still busy. */
bool mheap_finish_freeing(struct heap *heap, uint32_t id);

/* These change the length of a live large span to `npages` without moving it. False if there is no
 * room, or if its pages are locked. The plan and `fresh` are for the pages that are added. */
bool mheap_shrink_span(struct heap *heap, const struct span_view *view, uint32_t npages);
bool mheap_extend_span(struct heap *heap, const struct span_view *view, uint32_t npages,
                       struct prefault_plan plan, struct page_run *fresh);

/* As shm_set_limit. */
int mheap_set_limit(struct heap *heap, uint64_t bytes);

#endif

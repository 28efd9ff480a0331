/* A thread's private index of the pages of the small spans that it owns.
 *
 * It lets a free into such a span be checked with no look at the page map or the span's record.
 * The index is direct-mapped and has no tags: an entry accepts only the starts of its own span's
 * slots, so a wrong or empty one just sends the free the general way, which fills it. */
#ifndef SHM_CLIENT_CACHE_OWNED_H
#define SHM_CLIENT_CACHE_OWNED_H

#include "heap/mspan.h"

enum { OWNED_PAGES = 2048 }; /* enough for the largest budget of an mcache */

struct owned_page {
    uint64_t start;
    uint64_t inverse; /* see size_class */
    _Atomic uint8_t *slots;
    uint32_t nelems; /* 0 in an empty entry */
    uint16_t bin;    /* its offset in the mcache */
    uint8_t shift;
};

static inline struct owned_page *owned_page_of(struct owned_page *index, uint64_t ref)
{
    /* This is index[ref / PAGE_BYTES % OWNED_PAGES], written so that it compiles to one shift and
     * one mask. */
    const uint64_t entry_bytes = sizeof *index;
    uint64_t offset = ref / (PAGE_BYTES / entry_bytes) & (OWNED_PAGES - 1) * entry_bytes;
    return (struct owned_page *)((char *)index + offset);
}

/* The number of the slot that starts at `ref`. For any other ref it is at least nelems. */
static inline uint64_t owned_slot_index(const struct owned_page *page, uint64_t ref)
{
    uint64_t product = (ref - page->start) * page->inverse;
    return product >> (page->shift & 63) | product << (-page->shift & 63);
}

static inline void owned_forget_span(struct owned_page *index, const struct mspan *span)
{
    for (uint32_t i = 0; i < span->npages; i++) {
        struct owned_page *page = owned_page_of(index, span->start + i * PAGE_BYTES);
        if (page->start == span->start)
            page->nelems = 0;
    }
}

#endif

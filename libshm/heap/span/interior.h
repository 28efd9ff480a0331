/* Finding the object that a byte lies in. It needs no lock, writes nothing to the heap, and accepts
 * any offset at all. */
#ifndef SHM_HEAP_SPAN_INTERIOR_H
#define SHM_HEAP_SPAN_INTERIOR_H

#include "heap/span/object.h"

/* A live slot, or the part of a region's span that has been handed out. */
struct enclosure {
    struct span_view view;
    uint64_t start, size;
    uint32_t index; /* of the slot */
    enum shm_lifetime lifetime;
};

/* The page map names a large span only at its first page, so a search from inside one takes time in
 * proportion to its length. These are the spans that a caller's latest such searches found. */
enum { SPAN_HINTS = 16 };

struct span_hints {
    uint32_t ids[SPAN_HINTS];
    uint32_t count; /* of those that were ever added */
};

/* Looks in one span. A region whose client has been retired has no objects. */
bool enclosure_in_span(const struct heap *heap, uint32_t id, uint64_t offset,
                       struct enclosure *found);

bool enclosure_find(const struct heap *heap, uint64_t offset, struct span_hints *hints,
                    struct enclosure *found);

/* True if `bytes` at `offset` lie wholly inside. */
static inline bool enclosure_covers(const struct enclosure *enclosure, uint64_t offset,
                                    uint64_t bytes)
{
    uint64_t within = offset - enclosure->start;
    return within < enclosure->size && bytes <= enclosure->size - within;
}

#endif

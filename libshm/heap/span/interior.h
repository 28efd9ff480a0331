/* Finding the object that a byte lies in. It needs no lock, writes nothing to the heap, and accepts
 * any offset at all. */
#ifndef SHM_HEAP_SPAN_INTERIOR_H
#define SHM_HEAP_SPAN_INTERIOR_H

#include "heap/span/object.h"
#include "os/word_map.h"

/* A live slot, or the part of a region's span that has been handed out. */
struct enclosure {
    struct span_view view;
    uint64_t start, size;
    uint32_t index; /* of the slot */
    enum shm_lifetime lifetime;
};

/* Looks in one span. A region whose client has been retired has no objects. */
bool enclosure_in_span(const struct heap *heap, uint32_t id, uint64_t offset,
                       struct enclosure *found);

/* The page map names a large span only at its first page, so a search from inside one takes time in
 * proportion to its length. It leaves `hints` that spare later calls the walk. They may be stale,
 * and the caller may clear them at any time. */
bool enclosure_find(const struct heap *heap, uint64_t offset, struct word_map *hints,
                    struct enclosure *found);

/* True if `bytes` at `offset` lie wholly inside. */
static inline bool enclosure_covers(const struct enclosure *enclosure, uint64_t offset,
                                    uint64_t bytes)
{
    uint64_t within = offset - enclosure->start;
    return within < enclosure->size && bytes <= enclosure->size - within;
}

#endif

/* Rolling back a transaction of format 1. */
#include "migrate/rollback.h"

#include <string.h>

/* Restores the logged words that lie in [start, start + bytes) of the heap, which is at `to`. The
 * oldest entry for a word is applied last. Integers are little-endian. */
static void restore_words(const struct v1_header *old, char *to, uint64_t start, uint64_t bytes)
{
    for (uint32_t i = rollback_entries(old); i-- > 0;) {
        const struct undo_entry *entry = &old->mheap.undo[i];
        uint64_t kind = entry->place & UNDO_KIND_MASK;
        uint64_t within = (entry->place >> UNDO_KIND_BITS) - start;
        size_t width = kind == UNDO_WORD32 ? sizeof(uint32_t) : sizeof(uint64_t);
        if ((kind == UNDO_WORD32 || kind == UNDO_WORD64) && within < bytes &&
            width <= bytes - within)
            memcpy(to + within, &entry->value, width);
    }
}

void rollback_read(const struct heap *heap, const struct v1_header *old, void *copy,
                   const void *place, size_t bytes)
{
    memcpy(copy, place, bytes);
    restore_words(old, copy, heap_offset_of(heap, place), bytes);
}

void rollback_tables(struct heap *heap, const struct journal *journal)
{
    uint64_t start = OBJECTS_OFFSET + heap->capacity;
    restore_words(&journal->old, heap->base + start, start, heap->bytes - start);
}

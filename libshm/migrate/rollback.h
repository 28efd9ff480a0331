/* The transaction that a killed process of format 1 has left open. Only the words in its undo log
 * matter, because the bitmaps of pages are built afresh. */
#ifndef SHM_MIGRATE_ROLLBACK_H
#define SHM_MIGRATE_ROLLBACK_H

#include "migrate/journal.h"

/* Copies `bytes` at `place` as a rollback would leave them, and changes nothing in the heap. */
void rollback_read(const struct heap *heap, const struct v1_header *old, void *copy,
                   const void *place, size_t bytes);

/* Restores the words that lie outside the header. */
void rollback_tables(struct heap *heap, const struct journal *journal);

static inline uint32_t rollback_entries(const struct v1_header *old)
{
    return (uint32_t)min_u64(old->mheap.undo_count, V1_UNDO_ENTRIES);
}

#endif

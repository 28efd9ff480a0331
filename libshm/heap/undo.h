/* The mheap's lock, and the undo log that makes the changes under it one transaction.
 *
 * An entry is published before the change that it describes, and undoing an entry twice does no
 * harm. So a holder may be killed anywhere, and so may whoever rolls it back. A transaction never
 * reuses memory that it freed, because the contents of what is freed are not logged. */
#ifndef SHM_HEAP_UNDO_H
#define SHM_HEAP_UNDO_H

#include "heap/heap.h"

/* Takes the lock and rolls back what a dead holder left. Fails as lock_acquire does. */
bool mheap_lock(struct heap *heap);

/* Commits and unlocks. */
void mheap_unlock(struct heap *heap);

/* Commits or undoes what has been done so far, and keeps the lock. */
void undo_commit(struct heap *heap);
void undo_rollback(struct heap *heap);

/* Logged release stores, to plain or atomic fields. */
void undo_store32(struct heap *heap, void *place, uint32_t value);
void undo_store64(struct heap *heap, void *place, uint64_t value);

/* Logged changes to the page bitmaps. */
void undo_take_pages(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count);
void undo_free_pages(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count);

#endif

/* The undo log, which makes a shard_tx all or nothing.
 *
 * An entry is published before the change that it describes, and undoing an entry twice does no
 * harm. So a process may be killed anywhere in a shard_tx, or in the rollback of one. A shard_tx
 * never reuses memory that it has freed, because the contents of that are not logged. */
#ifndef SHM_HEAP_PAGE_UNDO_H
#define SHM_HEAP_PAGE_UNDO_H

#include "heap/base/heap.h"

/* One thread's turn at a shard. It is private. shard_tx.h begins and ends it. */
struct shard_tx {
    struct heap *heap;
    struct shard *shard;
    uint32_t number; /* of the shard */
};

/* Logged release stores, to plain or atomic fields. */
void undo_store32(struct shard_tx *tx, void *place, uint32_t value);
void undo_store64(struct shard_tx *tx, void *place, uint64_t value);

/* Logged changes to the bitmap of taken pages. */
void undo_take_pages(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count);
void undo_free_pages(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count);

/* Makes a store that is itself the commit point, so that readers with no lock never see a value
 * that is then rolled back. It must be the shard_tx's last change, and it must change the word.
 * No one may be able to change the word again until the shard_tx's locks are released. */
void undo_commit_by_store32(struct shard_tx *tx, void *place, uint32_t value);

void undo_commit(struct undo_log *log);

/* Undoes the logged changes, unless undo_commit_by_store32 has made its store, and empties the log.
 */
void undo_rollback(struct heap *heap, struct undo_log *log);

/* What a word would be after a rollback of another shard's log. It takes no lock, so the answer is
 * a hint. */
uint32_t undo_committed32(const struct heap *heap, const struct undo_log *log,
                          const _Atomic uint32_t *place);

#endif

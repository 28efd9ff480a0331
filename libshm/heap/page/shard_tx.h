/* A shard_tx: one change to the mheap, which commits or is rolled back as a whole.
 *
 * The mheap has no lock of its own. A shard_tx locks one shard, which gives it an undo log and
 * free lists of records, and then the chunks whose pages it changes. Any shard will do for making
 * something, and so will any chunk. A stopped process therefore keeps the others from nothing but
 * the few chunks that it has locked and the records of its shard.
 *
 * A chunk's lock names a shard. Whoever takes that shard over from a dead holder rolls back its
 * log, and then unlocks its chunks. Every function that fails here notes the lock as busy. */
#ifndef SHM_HEAP_PAGE_SHARD_TX_H
#define SHM_HEAP_PAGE_SHARD_TX_H

#include "heap/page/undo.h"

/* Begins a shard_tx in whichever shard is free. */
bool shard_tx_begin(struct heap *heap, struct shard_tx *tx);

/* Begins one in this very shard. */
bool shard_tx_begin_in(struct heap *heap, uint32_t shard, struct shard_tx *tx);

/* Locks the chunks of a run of pages. A shard_tx can have one run locked in each space, so it
 * must not have changed pages of this space yet. On failure, *busy_page lies in the chunk that
 * could not be had, unless `busy_page` is NULL. */
bool shard_tx_lock_pages(struct shard_tx *tx, const struct pagealloc *space, uint32_t page,
                         uint32_t count, uint32_t *busy_page);

/* True if the shard_tx has locked the chunk of this page, which lies in an open arena. */
bool shard_tx_has_locked(const struct shard_tx *tx, const struct pagealloc *space, uint32_t page);

/* False if the broker may be punching a table's entries or a space's pages below `end`, because the
 * heap has grown to them since it began. The caller has just read or raised the heap's own bound.
 */
bool shard_tx_may_reach(struct heap *heap, const _Atomic uint32_t *unpunched, uint32_t end);

/* Opens the arenas of a space up to the page `end`. Locking pages does so by itself. */
bool shard_tx_open_pages(struct heap *heap, const struct pagealloc *space, uint32_t end);

/* Commits if `commit` is true and rolls back otherwise, unlocks everything, and returns `commit`.
 */
bool shard_tx_end(struct shard_tx *tx, bool commit);

struct committed_pages {
    uint32_t count;
    struct lock *left_out; /* of a shard whose pages are not all in the count, or NULL */
};

/* The pages in use, less those that shards other than `own` have counted and may yet roll back.
 * `own` may be NULL. It takes no lock, so the answer is a hint. */
struct committed_pages shards_committed_pages(const struct heap *heap, const struct shard *own);

/* Repairs every shard whose holder has been retired. */
void shards_repair(struct heap *heap);

#endif

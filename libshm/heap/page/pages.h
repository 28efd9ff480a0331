/* Taking and returning runs of pages within a shard_tx, and counting them against the limit. The
 * caller rolls back after a failure. */
#ifndef SHM_HEAP_PAGE_PAGES_H
#define SHM_HEAP_PAGE_PAGES_H

#include "heap/page/shard_tx.h"

/* Whether a request must fit under the heap's limit. */
enum limiting { WITHIN_LIMIT, PAST_LIMIT };

/* If there is no room only because of a shard_tx that is under way, its lock is noted as busy. */
bool pages_within_limit(struct heap *heap, uint32_t count);

/* Locks the lowest free run that starts at a multiple of `align` pages, passing over chunks that
 * are busy. Returns its first page, or 0 if the space has no room. */
uint32_t pages_find(struct shard_tx *tx, struct pagealloc *space, uint32_t count, uint32_t align);

/* Takes free pages that the shard_tx has locked, and marks them dirty. It may punch idle ones to
 * make room, so the shard_tx must not have freed any. False at the limit, or if the host has no
 * memory to commit. */
bool pages_take(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count,
                enum limiting limiting);

/* Marks free pages that the shard_tx has locked as about to be prefaulted. The scavenger returns
 * them like pages that have just been freed, if no one takes them. False if there is no room. */
bool pages_mark_ahead(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t end);

/* Frees pages that the shard_tx has locked. False, with the damage reported, unless all of them
 * are in use. */
bool pages_free(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count);

#endif

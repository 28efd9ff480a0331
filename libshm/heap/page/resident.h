/* Keeping the memory that the kernel holds for the heap near the limit.
 *
 * The limit counts pages in use, but a free page stays resident until it is punched. Only a dirty
 * page can be resident. So whoever takes pages first makes them dirty, and then checks the number
 * of dirty pages. If there are too many, it punches idle ones before it touches its own. That needs
 * no broker. A backing file is left alone, since the kernel can evict its pages. */
#ifndef SHM_HEAP_PAGE_RESIDENT_H
#define SHM_HEAP_PAGE_RESIDENT_H

#include "heap/page/shard_tx.h"

/* For a shard_tx that has just taken pages, and has freed none. False if there are still too many
 * dirty pages, because idle ones lie in chunks that are busy. */
bool resident_make_room(struct shard_tx *tx);

/* Makes free pages that the shard_tx has locked dirty, if there is room for them as it is. Only
 * then may the caller prefault them. */
bool resident_add_idle(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count);

#endif

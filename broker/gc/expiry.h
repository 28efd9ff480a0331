/* Removing the roots that have expired. A pass may be run again, by this broker or the next. */
#ifndef SHM_BROKER_GC_EXPIRY_H
#define SHM_BROKER_GC_EXPIRY_H

#include "heap/base/heap.h"

/* For each cell of the table of roots, what it last held and when that root expires. An entry never
 * changes and each has a stamp of its own, so while a cell reads the same its entry need not be
 * read. The memo is private, and only saves time. All zero is an empty one. */
struct expiry_memo {
    struct remembered *cells;
    uint64_t size;
};

void expiry_memo_forget(struct expiry_memo *memo);

/* Removes the roots that have expired, and recomputes next_expiry. False if it must be run again.
 */
bool roots_expire(struct heap *heap, struct expiry_memo *memo);

#endif

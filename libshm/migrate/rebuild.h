/* The last stage of a migration. */
#ifndef SHM_MIGRATE_REBUILD_H
#define SHM_MIGRATE_REBUILD_H

#include "heap/base/heap.h"

/* Gives every span and page of records to shard 0, frees the records that no table uses, and works
 * out the bitmaps, summaries, counts and free lists from what is left. What dead clients own is
 * left for the reaper. */
void rebuild_mheap(struct heap *heap);

#endif

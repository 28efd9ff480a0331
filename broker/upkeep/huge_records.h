/* Putting the records of a big heap on huge pages. A free into such a heap reads three tables at
 * random, and with small pages each read misses the TLB as well as the cache.
 *
 * Only blocks that are wholly in use are chosen, so this takes next to no memory. It changes no
 * contents, and needs no lock. */
#ifndef SHM_BROKER_UPKEEP_HUGE_RECORDS_H
#define SHM_BROKER_UPKEEP_HUGE_RECORDS_H

#include "heap/base/heap.h"

/* Puts one such block on a huge page: the first whose number, counted in huge pages from the start
 * of the file, is at least `from`. Returns the number after it, or 0 if there was none or the
 * kernel refused. */
uint32_t huge_records_next(struct heap *heap, uint32_t from);

#endif

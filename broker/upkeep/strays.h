/* Stray pages: memory in parts of a memfd that the heap does not use. Only the broker removes them.
 *
 * mlockall(MCL_CURRENT) in a client that has attached reads every page of the mapping, and so does
 * a core dump that includes it. Nothing lets a mapping refuse that, and each read fills a hole. So
 * the broker punches those pages again as they appear. This file deals with unopened arenas and the
 * unused ends of the tables, and the scavenger with free pages in open arenas. */
#ifndef SHM_BROKER_UPKEEP_STRAYS_H
#define SHM_BROKER_UPKEEP_STRAYS_H

#include "heap/base/heap.h"

/* Punches the stray pages that there are now. False if there are none, or none can be punched. It
 * holds mheap.punch_lock during each punch, so that the heap cannot grow into the range meanwhile.
 * It punches only what the heap does not use, so it may be killed anywhere. */
bool strays_remove(struct heap *heap);

#endif

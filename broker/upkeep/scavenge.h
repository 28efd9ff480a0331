/* The scavenger's steps: giving idle pages back to the kernel. Only the broker runs them. */
#ifndef SHM_BROKER_UPKEEP_SCAVENGE_H
#define SHM_BROKER_UPKEEP_SCAVENGE_H

#include "heap/base/heap.h"

enum scavenging {
    SCAVENGE_ALL, /* every free page, and also clean ones that are resident */
    /* Only the parts of the chunk in which no page has been freed since the last such pass. So a
     * page goes on the second pass after its free, however busy the rest of its chunk is. */
    SCAVENGE_IDLE,
};

/* Returns free pages of the chunk that starts at `page`. False if the chunk is locked. */
bool scavenge_chunk(struct heap *heap, struct pagealloc *space, uint32_t page,
                    enum scavenging effort);

#endif

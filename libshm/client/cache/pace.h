/* The client's side of pacing: it counts what is made, and wakes the broker when a cycle is due. */
#ifndef SHM_CLIENT_CACHE_PACE_H
#define SHM_CLIENT_CACHE_PACE_H

#include "client/handle/handle.h"

/* What a thread allocates before it tells the pacer. */
enum { PACE_REPORT_BYTES = 16 << 10 };

struct pace {
    uint64_t unreported; /* bytes that are not yet in gc.allocated */
};

void pace_report(struct pace *pace, struct heap *heap);

/* Counts a collected object that has been made. */
static inline void pace_count(struct pace *pace, struct heap *heap, uint64_t bytes)
{
    pace->unreported += bytes;
    if (pace->unreported >= PACE_REPORT_BYTES)
        pace_report(pace, heap);
}

/* Comes before a collected object of GC_BULKY_SIZE or more is made. If too many such objects may be
 * garbage, it waits for a collection, but only while the broker is getting on with one. */
void pace_before_bulky(shm_heap *handle, const struct thread *slot, uint64_t bytes);

#endif

/* The client's side of pacing: it counts what is made, and wakes the broker when a cycle is due. */
#ifndef SHM_CLIENT_CACHE_PACE_H
#define SHM_CLIENT_CACHE_PACE_H

#include "client/handle/mcache.h"

/* What a thread allocates before it tells the pacer. */
enum { PACE_REPORT_BYTES = 16 << 10 };

void pace_report(struct mcache *cache);

/* Counts a collected object that has been made. */
static inline void pace_count(struct mcache *cache, uint64_t bytes)
{
    cache->collected_bytes += bytes;
    if (cache->collected_bytes >= PACE_REPORT_BYTES)
        pace_report(cache);
}

/* Comes before a collected object of GC_BULKY_SIZE or more is made. If too many such objects may be
 * garbage, it waits for a collection, but only while the broker is getting on with one. */
void pace_before_bulky(struct mcache *cache, uint64_t bytes);

#endif

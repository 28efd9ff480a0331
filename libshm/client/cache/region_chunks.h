/* The empty chunks of freed regions, which a thread keeps for its next ones. They are still
 * labelled with its client, so the reaper finds them. */
#ifndef SHM_CLIENT_CACHE_REGION_CHUNKS_H
#define SHM_CLIENT_CACHE_REGION_CHUNKS_H

#include "heap/span/mcentral.h"

#define REGION_CHUNK_BYTES (REGION_CHUNK_PAGES * PAGE_BYTES)

enum { CACHED_REGION_CHUNKS = 16 };

struct region_chunks {
    uint32_t count;
    uint32_t spans[CACHED_REGION_CHUNKS];
};

static inline uint64_t region_chunks_bytes(const struct region_chunks *chunks)
{
    return chunks->count * REGION_CHUNK_BYTES;
}

static inline void region_chunks_flush(struct region_chunks *chunks, struct heap *heap)
{
    while (chunks->count > 0)
        mspan_discard(heap, chunks->spans[--chunks->count]);
}

#endif

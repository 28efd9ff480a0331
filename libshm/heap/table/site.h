/* Sites: the records that tell the profiler's readers who made an object, and where.
 *
 * Only the client that made a site ever stores a reference to it. Once that client is gone, no new
 * reference can appear, so a site that is seen to have none can be freed. */
#ifndef SHM_HEAP_TABLE_SITE_H
#define SHM_HEAP_TABLE_SITE_H

#include "heap/span/mspan.h"

/* A site in private memory. */
union site_copy {
    struct site site;
    char bytes[RECORD_MAX_BYTES];
};

struct site_module {
    const char *path;
    const uint8_t *build_id;
    uint8_t build_id_length;
};

static inline uint64_t site_frame(unsigned module, uint64_t address)
{
    return (uint64_t)module << SITE_MODULE_SHIFT | (address & (UINT64_MAX >> 8));
}

static inline unsigned site_frame_module(uint64_t frame)
{
    return (unsigned)(frame >> SITE_MODULE_SHIFT);
}

static inline uint64_t site_frame_address(uint64_t frame)
{
    return site_frame(0, frame);
}

/* Begins a site of this process's. The caller fills in the frames. */
void site_begin(const struct heap *heap, union site_copy *draft, uint16_t frame_count);

/* The module's number in the draft, to which it is added if new. SITE_NO_MODULE if it is full. */
unsigned site_add_module(union site_copy *draft, const struct site_module *module);

/* The sites of attached clients may take a 64th of the limit, so that idle workers cannot fill a
 * small heap with them. */
static inline uint32_t sites_most_pages(const struct heap *heap)
{
    return (uint32_t)(heap_limit(heap) / 64 / PAGE_BYTES);
}

/* True if a site has been refused for that reason since the last sweep. */
static inline bool sites_are_at_their_share(const struct heap *heap)
{
    return load_relaxed(&heap->header->mheap.site_pages) > sites_most_pages(heap);
}

/* Makes a record of the draft. Returns it, or 0 at the limit. */
uint32_t site_publish(struct heap *heap, union site_copy *draft);

/* True if `site`, of which `room` bytes may be read, is whole. */
bool site_is_sound(const struct site *site, uint64_t room);

/* False if the site has no module with this number. `site->bytes` bytes of it may be read. */
bool site_module(const struct site *site, unsigned number, struct site_module *module);

/* Frees the sites of clients that are gone, unless a live object names them or their shard is busy.
 * It keeps errno. */
void sites_sweep(struct heap *heap);

#endif

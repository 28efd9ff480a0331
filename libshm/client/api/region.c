/* Regions. */
#include "client/api/region.h"

#include <errno.h>
#include <stdlib.h>

#include "client/cache/grow.h"
#include "client/cache/limit.h"
#include "client/cache/release.h"
#include "client/diagnose/debug.h"
#include "client/diagnose/profile.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "heap/span/mcentral.h"
#include "heap/span/region_span.h"
#include "os/array.h"
#include "os/error.h"

/* A larger object gets a span of its own, so no more than a quarter of a chunk is left unused. */
#define MAX_SHARED_SIZE (REGION_CHUNK_BYTES / 4)

struct shm_region {
    shm_heap *handle;
    struct shm_region *next, **link; /* the handle's list; under its mutex */
    uint32_t client;                 /* not this process's, if the region came through a fork */
    struct mspan *chunk;             /* the one that is being filled, or NULL */
    uint32_t *spans;
    size_t count, room;
};

static bool keep_chunk(struct mcache *cache, uint32_t id)
{
    struct mspan *span = &cache->spans[id];
    if (span->npages != REGION_CHUNK_PAGES || region_span_was_saved(span) ||
        cache->regions.count == CACHED_REGION_CHUNKS ||
        region_chunks_bytes(&cache->regions) >= cache->budget.ceiling / 4 ||
        !mcache_make_room(cache, REGION_CHUNK_BYTES))
        return false;
    uint64_t bits = min_u64(load_relaxed(&span->region_used), REGION_CHUNK_BYTES) / REGION_ALIGN;
    store_release(&span->region_used, 0);
    record_clear(cache->base + span->slots, round_up(bits, 64) / 8);
    cache->regions.spans[cache->regions.count++] = id;
    return true;
}

/* Frees a region. Its chunks are kept for reuse in `cache`, unless that is NULL. The spans of a
 * region that came through a fork are the parent's, and are left alone. */
static void destroy(shm_region *region, struct mcache *cache)
{
    struct heap *heap = &region->handle->heap;
    for (size_t i = 0; i < region->count && region->client == heap->client; i++) {
        const struct mspan *span = &heap->spans[region->spans[i]];
        if (cache && unlikely(cache->debug))
            debug_poison(&cache->debugger, span->start, load_relaxed(&span->region_used));
        if (!cache || !keep_chunk(cache, region->spans[i]))
            mspan_discard(heap, region->spans[i]);
    }
    free(region->spans);
    free(region);
}

void regions_discard(shm_heap *handle)
{
    for (shm_region *region = handle->regions, *next; region; region = next) {
        next = region->next;
        destroy(region, NULL);
    }
    handle->regions = NULL;
}

shm_region *shm_region_new(shm_heap *heap)
{
    if (!mcache_of(heap))
        return NULL;
    shm_region *region = malloc(sizeof *region);
    if (!region) {
        error_from_errno("cannot allocate a region's handle");
        return NULL;
    }
    pthread_mutex_lock(&heap->mutex);
    *region = (shm_region){heap, heap->regions, &heap->regions, .client = heap->heap.client};
    if (region->next)
        region->next->link = &region->next;
    heap->regions = region;
    pthread_mutex_unlock(&heap->mutex);
    return region;
}

int shm_region_free(shm_region *region)
{
    if (!region)
        return 0;
    shm_heap *handle = region->handle;
    struct mcache *cache = mcache_of(handle); /* which also notices a fork */
    pthread_mutex_lock(&handle->mutex);
    *region->link = region->next;
    if (region->next)
        region->next->link = region->link;
    pthread_mutex_unlock(&handle->mutex);
    destroy(region, cache);
    return 0;
}

struct region_growth {
    struct span_request request;
    struct span_grant grant;
};

static bool try_to_grow(struct mcache *cache, void *context)
{
    struct region_growth *growth = context;
    if (growth->request.npages != REGION_CHUNK_PAGES || cache->regions.count == 0)
        return grow(cache, &growth->request, &growth->grant);
    growth->grant.id = cache->regions.spans[--cache->regions.count];
    return true;
}

/* Adds an empty span of at least `bytes` to the region. NULL with the error set. */
static struct mspan *add_span(shm_region *region, struct mcache *cache, uint64_t bytes)
{
    uint32_t *spans =
        array_with_room(region->spans, &region->room, region->count + 1, sizeof *spans);
    if (!spans) {
        error_from_errno("cannot lengthen a region's list of spans");
        return NULL;
    }
    region->spans = spans;
    struct region_growth growth = {
        .request = {.state = SPAN_FOR_REGION,
                    .span_class = span_class_of(0, NOSCAN),
                    .npages = (uint32_t)(round_up(bytes, PAGE_BYTES) / PAGE_BYTES),
                    .align = 1,
                    .owner = region->client,
                    .prefault = PREFAULT},
    };
    if ((heap_can_never_fit(cache->heap, bytes) || !try_to_grow(cache, &growth)) &&
        !limit_retry(cache, bytes, try_to_grow, &growth))
        return NULL;
    region->spans[region->count++] = growth.grant.id;
    return &cache->spans[growth.grant.id];
}

static shm_ref bump(const struct mcache *cache, struct mspan *span, uint64_t bytes)
{
    uint64_t used = load_relaxed(&span->region_used);
    uint64_t bit = used / REGION_ALIGN;
    _Atomic uint64_t *word = (_Atomic uint64_t *)(cache->base + span->slots) + bit / 64;
    store_relaxed(word, load_relaxed(word) | (uint64_t)1 << bit % 64);
    /* Pairs with the acquire in object_size_in_region. */
    store_release(&span->region_used, used + bytes);
    return span->start + used;
}

shm_ref shm_region_alloc(shm_region *region, size_t size)
{
    if (!region) {
        error_set(EINVAL, "the region is NULL; check the result of shm_region_new");
        return 0;
    }
    struct mcache *cache = mcache_of(region->handle);
    if (!cache)
        return 0;
    if (unlikely(region->client != cache->heap->client)) {
        error_set(EINVAL, "this region belongs to the parent process; make a new one after fork");
        return 0;
    }
    /* A size that no heap could hold is left as it is, since rounding it could overflow. */
    uint64_t bytes = size > MAX_CAPACITY ? size : round_up(max_u64(size, 1), REGION_ALIGN);
    struct mspan *span = region->chunk;
    if (unlikely(!span || bytes > REGION_CHUNK_BYTES - load_relaxed(&span->region_used))) {
        bool shared = bytes <= MAX_SHARED_SIZE;
        span = add_span(region, cache, shared ? REGION_CHUNK_BYTES : bytes);
        if (!span)
            return 0;
        profile_label(&cache->sampler, span, __builtin_return_address(0));
        if (shared)
            region->chunk = span;
    }
    return bump(cache, span, bytes);
}

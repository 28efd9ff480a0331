/* Making collected objects.
 *
 * A new object gets the colour that means black at that moment, and is protected by a hazard until
 * it is held. If a cycle begins between the choice of the colour and its store, the colour may be
 * wrong, and a sweeper may even have the slot on its list. Such an object is abandoned as garbage,
 * and another is made. */
#include "client/api/collected.h"

#include <errno.h>

#include "client/cache/large.h"
#include "client/cache/limit.h"
#include "client/cache/pace.h"
#include "client/cache/profile.h"
#include "client/cache/refill.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "heap/barrier.h"
#include "heap/mcentral.h"
#include "os/error.h"

enum { TINY_GRANULES = TINY_BLOCK / TINY_GRANULE };

enum attempt { MADE, ABANDONED, NO_ROOM, FAILED };

/* Takes the handle's mutex, and makes sure that there is room for one more hold. */
static bool begin_holding(struct mcache *cache)
{
    shm_heap *handle = mcache_handle(cache);
    pthread_mutex_lock(&handle->mutex);
    if (holds_reserve(&handle->holds, cache->heap))
        return true;
    pthread_mutex_unlock(&handle->mutex);
    return false;
}

static void end_holding(struct mcache *cache)
{
    pthread_mutex_unlock(&mcache_handle(cache)->mutex);
}

int collected_hold(struct mcache *cache, shm_ref ref)
{
    gc_write_barrier(cache->heap, 0, ref);
    if (!begin_holding(cache))
        return -1;
    int result = holds_add(&mcache_handle(cache)->holds, cache->heap, ref);
    end_holding(cache);
    return result;
}

/* How many granules of a tiny block the object takes, or 0 if it is not tiny. */
static uint32_t tiny_granules(const struct new_request *request)
{
    if (request->nrefs > 0 || request->size > TINY_BLOCK - TINY_GRANULE)
        return 0;
    return max_u32((uint32_t)(request->size + TINY_GRANULE - 1) / TINY_GRANULE, 1);
}

static uint8_t tiny_end_bit(uint32_t granules_used)
{
    return (uint8_t)(1U << (SLOT_TINY_SHIFT + granules_used - 1));
}

/* Adds an object to the thread's current tiny block, or returns 0 if it cannot.
 *
 * A block is black during the cycle in which it was made, so the collector neither frees it nor
 * writes its slot byte. Objects may therefore be added to it until the next cycle begins. */
static shm_ref add_to_tiny_block(struct mcache *cache, size_t size, uint32_t granules)
{
    uint32_t used = TINY_GRANULES - cache->tiny_room;
    bool misaligned = size == sizeof(uint64_t) && used * TINY_GRANULE % sizeof(uint64_t) != 0;
    if (granules > cache->tiny_room || misaligned || !begin_holding(cache))
        return 0;
    shm_ref ref = 0;
    hazards_set(cache->slot, cache->tiny.ref, 0);
    if (gc_cycle(gc_state(cache->heap)) == cache->tiny_cycle) {
        ref = cache->tiny.ref + used * TINY_GRANULE;
        atomic_fetch_or(cache->tiny.slot, tiny_end_bit(used + granules));
        holds_add(&mcache_handle(cache)->holds, cache->heap, ref);
    }
    hazards_clear(cache->slot);
    end_holding(cache);
    cache->tiny_room = ref ? cache->tiny_room - granules : 0;
    return ref;
}

/* Takes a zeroed slot and records how many reference words it has. The ref is 0 at the limit. */
static struct shm_inline_slot take_slot(struct mcache *cache, size_t size, size_t nrefs)
{
    enum scanning scanning = nrefs > 0 ? SCAN : NOSCAN;
    if (size > MAX_SMALL_SIZE) {
        struct mspan *span = large_take(cache, size, 1, scanning, ZEROED);
        if (!span)
            return (struct shm_inline_slot){0};
        store_release(&span->nrefs, nrefs);
        return (struct shm_inline_slot){span->start, &span->large_slot};
    }
    unsigned span_class = span_class_of(size_class_of(size), scanning);
    struct shm_inline_slot taken = mcache_take_zeroed(cache, span_class, size);
    if (taken.ref && scanning == SCAN) {
        _Atomic uint8_t *slots = (void *)(cache->base + mcache_span_of(cache, taken.ref)->slots);
        mspan_set_nrefs(slots, span_class, (size_t)(taken.slot - slots), nrefs);
    }
    return taken;
}

static void note_collected_object(struct heap *heap, struct mspan *span)
{
    if (!load_relaxed(&heap->header->gc.in_use))
        store_release(&heap->header->gc.in_use, 1);
    if (!load_relaxed(&span->has_collected))
        store_release(&span->has_collected, 1);
}

/* Makes a slot a live, held object, unless a cycle begins meanwhile. Gives the cycle. */
static enum attempt make_held(struct mcache *cache, struct shm_inline_slot taken, uint8_t kind,
                              uint64_t *cycle)
{
    if (!begin_holding(cache))
        return FAILED;
    store_release(&cache->slot->hazards[0], taken.ref);
    uint64_t state = gc_state(cache->heap);
    /* Commit point. If the process is killed after this store, the object is garbage. If the cycle
     * is still the same afterwards, the next one sees both the object and the hazard. Pairs with
     * the acquire in object_find. */
    atomic_exchange(taken.slot, kind | gc_black(state));
    *cycle = gc_cycle(gc_state(cache->heap));
    if (*cycle == gc_cycle(state))
        holds_add(&mcache_handle(cache)->holds, cache->heap, taken.ref);
    else
        gc_note_stale_garbage(cache->heap);
    hazards_clear(cache->slot);
    end_holding(cache);
    return *cycle == gc_cycle(state) ? MADE : ABANDONED;
}

static enum attempt try_new(struct mcache *cache, const struct new_request *request, shm_ref *ref)
{
    uint32_t granules = tiny_granules(request);
    size_t size = granules ? TINY_BLOCK : request->size;
    struct shm_inline_slot taken = take_slot(cache, size, request->nrefs);
    if (!taken.ref)
        return NO_ROOM;
    struct mspan *span = mcache_span_of(cache, taken.ref);
    note_collected_object(cache->heap, span);
    if (size > MAX_SMALL_SIZE)
        profile_label(cache, span, request->caller);
    uint8_t kind = granules ? tiny_end_bit(granules) : 0;
    if (request->channel_capacity) {
        kind = SLOT_CHANNEL;
        racy_store(&((struct channel *)(cache->base + taken.ref))->capacity,
                   request->channel_capacity);
    }

    uint64_t cycle = 0;
    enum attempt attempt = make_held(cache, taken, kind, &cycle);
    mcache_end_refill(cache);
    if (size > MAX_SMALL_SIZE)
        large_publish(span);
    if (size > MAX_SMALL_SIZE && attempt != MADE)
        mspan_note_changed(cache->heap, (uint32_t)(span - cache->spans));
    if (attempt != MADE)
        return attempt;
    if (granules && TINY_GRANULES - granules > cache->tiny_room) {
        cache->tiny = taken;
        cache->tiny_room = TINY_GRANULES - granules;
        cache->tiny_cycle = cycle;
    }
    pace_count(cache, size);
    *ref = taken.ref;
    return MADE;
}

struct new_object {
    const struct new_request *request;
    shm_ref ref; /* stays 0 after a failure */
};

static bool attempt_new(struct mcache *cache, void *context)
{
    struct new_object *object = context;
    enum attempt attempt;
    do
        attempt = try_new(cache, object->request, &object->ref);
    while (attempt == ABANDONED);
    return attempt != NO_ROOM;
}

shm_ref collected_new(struct mcache *cache, const struct new_request *request)
{
    uint32_t granules = tiny_granules(request);
    struct new_object object = {request, 0};
    if (unlikely(request->size >= GC_BULKY_SIZE))
        pace_before_bulky(cache, request->size);
    if (granules)
        object.ref = add_to_tiny_block(cache, request->size, granules);
    if (!object.ref && !attempt_new(cache, &object))
        limit_retry(cache, request->size, attempt_new, &object);
    if (!object.ref || request->size > MAX_SMALL_SIZE)
        return object.ref;
    return profile_count(cache, object.ref, request->size, request->caller);
}

shm_ref shm_new(shm_heap *heap, size_t size, size_t nrefs)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return 0;
    if (nrefs > size / sizeof(shm_ref)) {
        error_set(EINVAL, "%zu references do not fit in %zu bytes; each takes 8", nrefs, size);
        return 0;
    }
    struct new_request request = {size, nrefs, 0, __builtin_return_address(0)};
    return collected_new(cache, &request);
}

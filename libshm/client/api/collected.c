/* Making collected objects.
 *
 * A new object is made live and is held within one section, and gets the colour that means black at
 * that moment. So no collection can free it between the two steps. */
#include "client/api/collected.h"

#include <errno.h>

#include "client/api/control.h"
#include "client/cache/grow.h"
#include "client/cache/large.h"
#include "client/cache/profile.h"
#include "client/cache/refill.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "heap/mailbox.h"
#include "os/clock.h"
#include "os/error.h"

enum {
    TINY_GRANULES = TINY_BLOCK / TINY_GRANULE,
    REPORT_BYTES = 16 << 10, /* what a thread allocates before it tells the pacer */
    LIMIT_PATIENCE_MS = 2000,
};

enum attempt { MADE, NO_ROOM, FAILED };

static void tell_pacer(struct mcache *cache, uint64_t bytes)
{
    struct gc *gc = &cache->heap->header->gc;
    cache->collected_bytes += bytes;
    if (cache->collected_bytes < REPORT_BYTES)
        return;
    uint64_t trigger = load_relaxed(&gc->trigger);
    uint64_t before = atomic_fetch_add(&gc->allocated, cache->collected_bytes);
    if (before < trigger && before + cache->collected_bytes >= trigger)
        mailbox_ring(cache->heap);
    cache->collected_bytes = 0;
}

/* Takes the handle's mutex, makes sure that there is room for one more hold, and opens a
 * section. */
static bool begin_holding(struct mcache *cache)
{
    shm_heap *handle = mcache_handle(cache);
    pthread_mutex_lock(&handle->mutex);
    if (!holds_reserve(&handle->holds, cache->heap)) {
        pthread_mutex_unlock(&handle->mutex);
        return false;
    }
    section_enter(cache);
    return true;
}

static void end_holding(struct mcache *cache)
{
    section_leave(cache);
    pthread_mutex_unlock(&mcache_handle(cache)->mutex);
}

int collected_hold(struct mcache *cache, shm_ref ref)
{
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
    if (gc_cycle(gc_state(cache->heap)) == cache->tiny_cycle) {
        ref = cache->tiny.ref + used * TINY_GRANULE;
        atomic_fetch_or(cache->tiny.slot, tiny_end_bit(used + granules));
        holds_add(&mcache_handle(cache)->holds, cache->heap, ref);
    }
    end_holding(cache);
    cache->tiny_room = ref ? cache->tiny_room - granules : 0;
    return ref;
}

/* Takes a zeroed slot and records how many reference words it has. The ref is 0 at the limit. */
static struct free_slot take_slot(struct mcache *cache, size_t size, size_t nrefs)
{
    enum scanning scanning = nrefs > 0 ? SCAN : NOSCAN;
    if (size > MAX_SMALL_SIZE) {
        struct mspan *span = large_take(cache, size, 1, scanning, ZEROED);
        if (!span)
            return (struct free_slot){0};
        store_release(&span->nrefs, nrefs);
        return (struct free_slot){span->start, &span->large_slot};
    }
    unsigned span_class = span_class_of(size_class_of(size), scanning);
    struct free_slot taken = mcache_take_zeroed(cache, span_class, size);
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

static enum attempt try_new(struct mcache *cache, const struct new_request *request, shm_ref *ref)
{
    uint32_t granules = tiny_granules(request);
    size_t size = granules ? TINY_BLOCK : request->size;
    struct free_slot taken = take_slot(cache, size, request->nrefs);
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

    bool held = begin_holding(cache);
    if (held) {
        uint64_t state = gc_state(cache->heap);
        /* Commit point. If the process is killed after this store, the object is garbage, which the
         * collector frees. Pairs with the acquire in object_find. */
        store_release(taken.slot, kind | gc_black(state));
        holds_add(&mcache_handle(cache)->holds, cache->heap, taken.ref);
        end_holding(cache);
        if (granules && TINY_GRANULES - granules > cache->tiny_room) {
            cache->tiny = taken;
            cache->tiny_room = TINY_GRANULES - granules;
            cache->tiny_cycle = gc_cycle(state);
        }
        tell_pacer(cache, size);
    }
    if (size > MAX_SMALL_SIZE)
        large_publish(span);
    *ref = taken.ref;
    return held ? MADE : FAILED;
}

/* Runs a collection and tries the allocation again. It does so at least twice, because an object
 * with a finalizer is freed one cycle later than other garbage. After that it goes on only while
 * other threads are taking the freed room first, and for at most LIMIT_PATIENCE_MS. */
static enum attempt try_after_collecting(struct mcache *cache, const struct new_request *request,
                                         shm_ref *ref)
{
    struct heap *heap = cache->heap;
    uint64_t deadline = deadline_after(LIMIT_PATIENCE_MS);
    for (int cycles = 1;; cycles++) {
        if (control_collect(cache, LIMIT_PATIENCE_MS) != 0) {
            atomic_fetch_add(&heap->header->counters.failed_allocations, 1);
            error_set(ENOMEM, "no room for %zu bytes, and garbage cannot be collected: %s",
                      request->size, error_text());
            return FAILED;
        }
        enum attempt attempt = try_new(cache, request, ref);
        bool contested = load_relaxed(&heap->header->gc.allocated) > 0 && clock_now() < deadline;
        if (attempt != NO_ROOM || (cycles >= 2 && !contested))
            return attempt;
    }
}

shm_ref collected_new(struct mcache *cache, const struct new_request *request)
{
    uint32_t granules = tiny_granules(request);
    shm_ref ref = granules ? add_to_tiny_block(cache, request->size, granules) : 0;
    enum attempt attempt = ref ? MADE : try_new(cache, request, &ref);
    if (attempt == NO_ROOM && !grow_is_hopeless(cache->heap, request->size) &&
        load_relaxed(&cache->heap->header->gc.in_use))
        attempt = try_after_collecting(cache, request, &ref);
    if (attempt == NO_ROOM)
        return grow_failed(cache->heap, request->size);
    if (attempt != MADE)
        return 0;
    return request->size > MAX_SMALL_SIZE
               ? ref
               : profile_count(cache, ref, request->size, request->caller);
}

shm_ref shm_new(shm_heap *handle, size_t size, size_t nrefs)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return 0;
    if (nrefs > size / sizeof(shm_ref)) {
        error_set(EINVAL, "%zu references do not fit in %zu bytes; each takes 8", nrefs, size);
        return 0;
    }
    struct new_request request = {size, nrefs, 0, __builtin_return_address(0)};
    return collected_new(cache, &request);
}

/* Making collected objects.
 *
 * A new object gets the colour that means black at that moment, and is protected by a hazard until
 * it is held. If a cycle begins between the choice of the colour and its store, the colour may be
 * wrong, and a sweeper may even have the slot on its list. Such an object is abandoned as garbage,
 * and another is made. */
#include "client/api/collected.h"

#include <errno.h>

#include "client/cache/limit.h"
#include "client/cache/pace.h"
#include "client/diagnose/profile.h"
#include "client/handle/thread_holds.h"
#include "client/process/current.h"
#include "heap/reach/barrier.h"
#include "heap/span/mcentral.h"
#include "os/error.h"

enum {
    /* The fence in each call waits for the object's memory, so that is fetched in good time. */
    PREFETCH_BYTES = 1024,
};

enum attempt { MADE, ABANDONED, NO_ROOM };

int collected_hold(struct mcache *cache, shm_ref ref)
{
    shm_heap *handle = cache->handle;
    gc_write_barrier(&handle->heap, 0, ref);
    return thread_holds_add(&cache->holds, handle, cache->thread, ref);
}

/* How many granules of a tiny block the object takes, or 0 if it is not tiny. */
static uint32_t tiny_granules(const struct new_request *request)
{
    if (request->nrefs > 0 || request->size > LARGEST_TINY)
        return 0;
    return max_u32((uint32_t)(request->size + TINY_GRANULE - 1) / TINY_GRANULE, 1);
}

static inline void note_collected_object(struct heap *heap, struct mspan *span)
{
    if (likely(load_relaxed(&span->has_collected)))
        return;
    if (!load_relaxed(&heap->header->gc.in_use))
        store_release(&heap->header->gc.in_use, 1);
    store_release(&span->has_collected, 1);
}

/* Makes a slot a live object in the thread's first hazard. Returns the collector's state as it was
 * before. The caller then makes a full fence, and calls colour_stands. */
static inline uint64_t colour_slot(struct mcache *cache, struct shm_inline_slot taken, uint8_t bits)
{
    hazard_set_unfenced(cache->slot, taken.ref);
    uint64_t state = gc_state(cache->heap);
    /* Commit point. If the process is killed after this store, the object is garbage. Pairs with
     * the acquire in object_find. */
    store_release(taken.slot, bits | gc_black(state));
    return state;
}

/* If the cycle is still the same after the fence, the next one sees both the object and the hazard.
 * Otherwise the object is abandoned. */
static inline bool colour_stands(struct mcache *cache, uint64_t state)
{
    if (likely(gc_cycle(gc_state(cache->heap)) == gc_cycle(state)))
        return true;
    gc_note_stale_garbage(cache->heap);
    hazard_clear(cache->slot);
    return false;
}

struct making {
    const struct new_request *request;
    uint32_t granules;
    bool stands; /* out */
};

static ALWAYS_INLINE void make_live(struct mcache *cache, struct shm_inline_slot taken,
                                    struct mspan *large, unsigned span_class, void *context)
{
    struct making *making = context;
    const struct new_request *request = making->request;
    struct mspan *span = large ? large : mcache_span_of(cache, taken.ref);
    if (large) {
        store_release(&span->nrefs, request->nrefs);
    } else if (span_class_is_scan(span_class)) {
        _Atomic uint8_t *slots = (void *)(cache->base + span->slots);
        mspan_set_nrefs(slots, span_class, (size_t)(taken.slot - slots), request->nrefs);
    }
    /* At the limit a tiny object may get a slot of another class, which it then has to itself. */
    if (making->granules &&
        unlikely(span_class != span_class_of(size_class_of(TINY_BLOCK), NOSCAN)))
        making->granules = 0;
    uint8_t bits = making->granules ? tiny_end_bit(making->granules) : 0;
    if (request->kind != OBJECT_PLAIN) {
        request->prepare(cache->base + taken.ref, request->context);
        bits = slot_bits_of(request->kind);
    }
    note_collected_object(cache->heap, span);
    uint64_t state = colour_slot(cache, taken, bits);
    full_fence();
    making->stands = colour_stands(cache, state);
    if (making->stands && making->granules)
        tiny_block_offer(&cache->tiny, taken, making->granules, gc_cycle(state));
}

static ALWAYS_INLINE enum attempt try_new(struct mcache *cache, const struct new_request *request,
                                          shm_ref *ref)
{
    struct making making = {request, tiny_granules(request), false};
    enum scanning scanning = request->nrefs > 0 || request->kind != OBJECT_PLAIN ? SCAN : NOSCAN;
    size_t size = making.granules ? TINY_BLOCK : request->size;
    bool zeroed = !request->unzeroed || size <= TINY_BLOCK ||
                  (unlikely(cache->debug) && size <= MAX_SMALL_SIZE);
    struct slot_request slot = {size, 1, zeroed ? ZEROED : ANY_CONTENTS, request->caller,
                                request->others};
    shm_ref made = mcache_take(cache, &slot, FOR_COLLECTED, scanning, make_live, &making);
    if (!made)
        return NO_ROOM;
    if (!making.stands) {
        if (size > MAX_SMALL_SIZE)
            mspan_note_changed(cache->heap, load_relaxed(&cache->page_map[made >> PAGE_SHIFT]));
        return ABANDONED;
    }
    pace_count(&cache->pace, cache->heap, size);
    *ref = made;
    return MADE;
}

struct new_object {
    const struct new_request *request;
    shm_ref ref; /* stays 0 after a failure */
};

static ALWAYS_INLINE bool attempt_new(struct mcache *cache, void *context)
{
    struct new_object *object = context;
    enum attempt attempt;
    do
        attempt = try_new(cache, object->request, &object->ref);
    while (attempt == ABANDONED);
    return attempt != NO_ROOM;
}

static __attribute__((noinline)) shm_ref make_slowly(struct mcache *cache,
                                                     const struct new_request *request)
{
    uint32_t granules = tiny_granules(request);
    struct new_object object = {request, 0};
    if (unlikely(request->size >= GC_BULKY_SIZE))
        pace_before_bulky(cache->handle, cache->slot, request->size);
    if (granules)
        object.ref =
            tiny_block_add(&cache->tiny, cache->heap, cache->slot, request->size, granules);
    if (!object.ref && !attempt_new(cache, &object))
        limit_retry(cache, request->size, attempt_new, &object);
    if (!object.ref || request->size > MAX_SMALL_SIZE)
        return object.ref;
    return mcache_count_new(cache, object.ref, request->size, request->caller);
}

/* ---- The fast path ---- */

/* The bin of an ordinary small object, if it has a slot and no report or sample falls due. */
static ALWAYS_INLINE struct shm_inline_bin *ready_bin(struct mcache *cache, size_t size,
                                                      size_t nrefs)
{
    _Static_assert(SCAN + 1 == NOSCAN, "a size's scan class comes just before its noscan class");
    if (size - (LARGEST_TINY + 1) >= FINE_LIMIT - LARGEST_TINY ||
        cache->fast.next_sample < (int64_t)size ||
        cache->pace.unreported + size >= PACE_REPORT_BYTES)
        return NULL;
    struct shm_inline_bin *bin = shm_inline_bin_for(&cache->fast, size) - (nrefs > 0);
    return shm_inline_is_empty(bin) ? NULL : bin;
}

/* Zeroes a multiple of 8 bytes, from 16 up. For so few, a call of memset costs more than they do.
 */
static ALWAYS_INLINE void zero_slot(char *slot, size_t bytes)
{
    enum { STEP = 16 };
    for (size_t at = 0; at + STEP < bytes; at += STEP) {
        __asm__("" : "+r"(at)); /* The compiler would make the loop a call again. */
        memset(slot + at, 0, STEP);
    }
    memset(slot + bytes - STEP, 0, STEP);
}

/* Takes a slot from a ready bin, and does all that comes before colour_slot. */
static ALWAYS_INLINE struct shm_inline_slot take_quickly(struct mcache *cache,
                                                         struct shm_inline_bin *bin, size_t size,
                                                         size_t nrefs, bool unzeroed)
{
    _Static_assert((int)FINE_LIMIT < WIDE_NREFS_SIZE, "the count of references is one byte");
    struct shm_inline_slot taken = shm_inline_take(bin);
    char *object = cache->base + taken.ref;
    cache->fast.next_sample -= (int64_t)size;
    cache->pace.unreported += size;
    prefetch_for_write(object + PREFETCH_BYTES);
    if (!unzeroed)
        zero_slot(object, bin->size);
    if (nrefs > 0) {
        unsigned span_class = (unsigned)(bin - cache->fast.bins);
        store_relaxed(taken.slot + mspan_nrefs_offset(span_class_info(span_class)), (uint8_t)nrefs);
    }
    note_collected_object(cache->heap, mcache_span_of(cache, taken.ref));
    return taken;
}

/* Makes an object with no hold, and leaves it in the thread's first hazard. */
static shm_ref collected_make(struct mcache *cache, const struct new_request *request)
{
    struct shm_inline_bin *bin = cache->debug || request->kind != OBJECT_PLAIN
                                     ? NULL
                                     : ready_bin(cache, request->size, request->nrefs);
    if (likely(bin)) {
        struct shm_inline_slot taken =
            take_quickly(cache, bin, request->size, request->nrefs, request->unzeroed);
        uint64_t state = colour_slot(cache, taken, 0);
        full_fence();
        if (likely(colour_stands(cache, state)))
            return taken.ref;
    }
    return make_slowly(cache, request);
}

/* Holds the object, if not 0, that has just been made. */
static __attribute__((noinline)) shm_ref hold_new(struct mcache *cache, shm_ref ref)
{
    bool failed = ref && thread_holds_add(&cache->holds, cache->handle, cache->thread, ref) != 0;
    hazard_clear(cache->slot);
    if (!failed)
        return ref;
    full_fence();
    gc_note_drop(cache->heap);
    return 0;
}

shm_ref collected_new(struct mcache *cache, const struct new_request *request)
{
    return hold_new(cache, collected_make(cache, request));
}

static __attribute__((noinline)) shm_ref new_slowly(shm_heap *handle, size_t size, size_t nrefs,
                                                    bool unzeroed, const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return 0;
    if (nrefs > size / sizeof(shm_ref)) {
        error_set(EINVAL, "%zu references do not fit in %zu bytes; each takes 8", nrefs, size);
        return 0;
    }
    return collected_new(cache,
                         &(struct new_request){
                             .size = size, .nrefs = nrefs, .caller = caller, .unzeroed = unzeroed});
}

/* As collected_new, but locking the thread's holds also serves as the fence after colour_slot. */
static ALWAYS_INLINE shm_ref new_object(shm_heap *handle, size_t size, size_t nrefs, bool unzeroed)
{
    struct mcache *cache = thread_cache();
    struct quick_holds *quick = cache->holds.quick;
    struct shm_inline_bin *bin;
    if (likely(cache->fast.handle == handle && quick && nrefs <= size / sizeof(shm_ref) &&
               (bin = ready_bin(cache, size, nrefs)))) {
        struct shm_inline_slot taken = take_quickly(cache, bin, size, nrefs, unzeroed);
        uint64_t state = colour_slot(cache, taken, 0);
        bool locked = quick_holds_try_lock(quick);
        if (likely(locked && gc_state(cache->heap) == state &&
                   quick_holds_have_room(quick, taken.ref))) {
            quick_holds_fill(quick, taken.ref, state);
            quick_holds_unlock(quick);
            hazard_clear(cache->slot);
            return taken.ref;
        }
        if (locked)
            quick_holds_unlock(quick);
        if (colour_stands(cache, state))
            return hold_new(cache, taken.ref);
    }
    return new_slowly(handle, size, nrefs, unzeroed, __builtin_return_address(0));
}

shm_ref shm_new(shm_heap *heap, size_t size, size_t nrefs)
{
    return new_object(heap, size, nrefs, false);
}

shm_ref shm_new_uninit(shm_heap *heap, size_t size)
{
    return new_object(heap, size, 0, true);
}

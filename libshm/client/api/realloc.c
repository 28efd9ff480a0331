/* Resizing manual objects. */
#include <string.h>

#include "client/api/alloc.h"
#include "client/api/lookup.h"
#include "client/cache/grow.h"
#include "client/cache/limit.h"
#include "client/diagnose/debug.h"
#include "client/diagnose/profile.h"
#include "client/process/current.h"

enum {
    MALLOC_ALIGN = 16,
    /* Copying a smaller object costs less than the memory that room to grow would take. */
    LEAST_ROOMY_SIZE = 4096,
};

/* Whether a large object keeps its whole span. It keeps as much room as with_room_to_grow would
 * give it now: a third of the span, or a fifth once the heap is half full. */
static bool fits_its_span(const struct heap *heap, size_t size, size_t span_size)
{
    return size <= span_size &&
           (size > span_size / 4 * 3 ||
            (size > span_size / 8 * 5 && heap_bytes_in_use(heap) < heap_limit(heap) / 2));
}

static bool resize_large(struct mcache *cache, struct object *object, size_t size,
                         const void *caller)
{
    struct mspan *span = object->view.span;
    if (!large_own(cache, span, object->view.start))
        return false;
    bool resized = fits_its_span(cache->heap, size, object->size);
    if (!resized && size > MAX_SMALL_SIZE && !heap_can_never_fit(cache->heap, size)) {
        uint32_t npages = (uint32_t)(round_up(size, PAGE_BYTES) / PAGE_BYTES);
        resized = npages <= span->npages ? mheap_shrink_span(cache->heap, &object->view, npages)
                                         : grow_in_place(cache, &object->view, npages);
    }
    if (resized)
        profile_label(&cache->sampler, span, caller);
    large_publish(span);
    return resized;
}

/* Whether an object can be resized in place. It can if it still fills over half of its slot. Some
 * of the smallest classes are less aligned than malloc's results, so an object stays in one of
 * those only if the new size belongs to that very class. */
static inline bool fits_its_slot(size_t size, size_t slot_size)
{
    return size <= slot_size && ((size > slot_size / 2 && slot_size % MALLOC_ALIGN == 0) ||
                                 size_classes[size_class_of(size)].size == slot_size);
}

/* The size to allocate when an object must move. One that has grown by a little will probably grow
 * again, so it gets half as much again as it asked for. Once the heap is half full, a large object
 * gets a quarter and a small one nothing. However small its steps, its moves then copy only about
 * three times its final size. In debug mode the room would hide an overrun. */
static size_t with_room_to_grow(const struct mcache *cache, const struct object *object,
                                size_t size)
{
    if (size < LEAST_ROOMY_SIZE || size - object->size >= object->size / 4 || cache->debug)
        return size;
    uint64_t in_use = heap_bytes_in_use(cache->heap), limit = heap_limit(cache->heap);
    size_t roomy = size + (in_use < limit / 2 ? size / 2 : size / 4);
    if (size <= MAX_SMALL_SIZE)
        roomy = in_use < limit / 2 ? min_u64(roomy, MAX_SMALL_SIZE) : size;
    return in_use + 2 * roomy < limit ? roomy : size;
}

/* If the process is killed in here, the new object leaks and the caller's data is whole in the old
 * one, or in the new one once the old is freed. */
static inline shm_ref move(struct mcache *cache, shm_ref from, shm_ref to, size_t bytes)
{
    memcpy(cache->base + to, cache->base + from, bytes);
    shm_free(cache->handle, from);
    return to;
}

/* The same for a large object that has outgrown its span. That span is not cached, since the next
 * request will be longer. Its neighbours can grow into its pages instead. */
static shm_ref move_outgrown(struct mcache *cache, const struct object *object, shm_ref to)
{
    shm_ref from = object->view.start;
    memcpy(cache->base + to, cache->base + from, object->size);
    if (!large_free_uncached(cache, object->view.span, from))
        shm_free(cache->handle, from); /* which reports the misuse */
    return to;
}

struct regrowth {
    struct object *object;
    struct alloc_request request; /* its ref stays 0 if the object is resized in place */
};

/* Making room may have freed the pages that follow the object, so that is tried as well. */
static bool try_to_regrow(struct mcache *cache, void *context)
{
    struct regrowth *regrowth = context;
    struct alloc_request *request = &regrowth->request;
    return alloc_attempt(cache, request) ||
           (regrowth->object->view.kind == SPAN_LARGE &&
            resize_large(cache, regrowth->object, request->slot.size, request->slot.caller));
}

static __attribute__((noinline)) shm_ref realloc_slow(shm_heap *handle, shm_ref ref, size_t size,
                                                      const void *caller)
{
    if (!ref)
        return alloc_slow(handle, size, caller);
    struct mcache *cache = mcache_of(handle);
    struct object object;
    if (!cache)
        return 0;
    if (object_find(cache->heap, ref, &object) != SHM_LIFETIME_MANUAL ||
        object.state & SLOT_TAGGED) {
        lookup_refuse(cache->heap, ref, "shm_realloc needs a live manual object");
        return 0;
    }
    if (object.view.kind == SPAN_LARGE
            ? resize_large(cache, &object, size, caller)
            : fits_its_slot(size, object.size) && !debug_has_red_zones(object.view.span))
        return ref;

    size_t roomy = with_room_to_grow(cache, &object, size);
    enum contents contents = object.size >= roomy / 2 ? HALF_COPIED : ANY_CONTENTS;
    struct regrowth regrowth = {&object, {{roomy, 1, contents, caller, ANY_CLASS}, 0}};
    /* An object that shrinks can stay where it is, so it never waits for room. */
    if (!alloc_attempt(cache, &regrowth.request) && size > object.size) {
        regrowth.request.slot.size = size;
        if (!limit_retry(cache, size, try_to_regrow, &regrowth))
            return 0;
    }
    if (unlikely(cache->debug))
        debug_allow_object(handle, ref, object.size);
    shm_ref moved = regrowth.request.ref;
    if (!moved)
        return ref;
    if (object.view.kind == SPAN_LARGE && size > object.size && !cache->debug)
        return move_outgrown(cache, &object, moved);
    return move(cache, ref, moved, min_u64(size, object.size));
}

shm_ref shm_realloc(shm_heap *heap, shm_ref ref, size_t size)
{
    struct mcache *cache = thread_cache();
    struct shm_inline_slot found;
    const struct shm_inline_bin *old =
        cache->fast.handle == heap ? shm_inline_find(&cache->fast, ref, &found) : NULL;
    if (old && fits_its_slot(size, old->size))
        return ref;
    struct shm_inline_bin *bin =
        old && size < LEAST_ROOMY_SIZE ? ready_bin(cache, heap, size) : NULL;
    if (!bin)
        return realloc_slow(heap, ref, size, CALLER);
    shm_ref moved =
        mcache_count_new(cache, shm_inline_make_live(shm_inline_take(bin)), size, CALLER);
    return move(cache, ref, moved, min_u64(size, old->size));
}

/* Resizing manual objects. */
#include <string.h>

#include "client/api/alloc.h"
#include "client/api/lookup.h"
#include "client/cache/debug.h"
#include "client/cache/grow.h"
#include "client/cache/limit.h"
#include "client/cache/profile.h"
#include "client/process/current.h"

enum { MALLOC_ALIGN = 16 };

static bool resize_large(struct mcache *cache, struct object *object, size_t size,
                         const void *caller)
{
    struct mspan *span = object->view.span;
    if (!large_own(cache, span, object->view.start))
        return false;
    bool resized = size <= object->size && size > object->size / 4 * 3;
    if (!resized && size > MAX_SMALL_SIZE && !grow_is_hopeless(cache->heap, size)) {
        uint32_t npages = (uint32_t)(round_up(size, PAGE_BYTES) / PAGE_BYTES);
        resized = (npages <= span->npages || !grow_must_wait(cache, npages - span->npages)) &&
                  mheap_resize_span(cache->heap, &object->view, npages);
    }
    if (resized)
        profile_label(cache, span, caller);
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

/* The size to allocate when an object must move. A large object that has grown by a little will
 * probably grow again, so it gets a quarter more than it asked for, unless the heap is nearly full.
 * That keeps the total cost of repeated growth linear. */
static size_t with_room_to_grow(const struct heap *heap, const struct object *object, size_t size)
{
    uint64_t limit = load_relaxed(&heap->header->mheap.limit);
    size_t roomy = size + size / 4;
    bool worthwhile = size > MAX_SMALL_SIZE && size - object->size < object->size / 4;
    return worthwhile && heap_bytes_in_use(heap) + 2 * roomy < limit ? roomy : size;
}

/* If the process is killed in here, the new object leaks and the caller's data is whole in the old
 * one, or in the new one once the old is freed. */
static inline shm_ref move(struct mcache *cache, shm_ref from, shm_ref to, size_t bytes)
{
    memcpy(cache->base + to, cache->base + from, bytes);
    shm_free(mcache_handle(cache), from);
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
            resize_large(cache, regrowth->object, request->size, request->caller));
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
    if (object_find(cache->heap, ref, &object) != SHM_LIFETIME_MANUAL) {
        lookup_refuse(cache->heap, ref, "shm_realloc needs a live manual object");
        return 0;
    }
    if (object.view.kind == SPAN_LARGE
            ? resize_large(cache, &object, size, caller)
            : fits_its_slot(size, object.size) && !debug_has_red_zones(object.view.span))
        return ref;

    struct regrowth regrowth = {
        &object, {with_room_to_grow(cache->heap, &object, size), 1, ANY_CONTENTS, caller, 0}};
    /* An object that shrinks can stay where it is, so it never waits for room. */
    if (!alloc_attempt(cache, &regrowth.request) && size > object.size) {
        regrowth.request.size = size;
        if (!limit_retry(cache, size, try_to_regrow, &regrowth))
            return 0;
    }
    if (unlikely(cache->debug))
        debug_allow_object(handle, ref, object.size);
    shm_ref moved = regrowth.request.ref;
    return moved ? move(cache, ref, moved, min_u64(size, object.size)) : ref;
}

shm_ref shm_realloc(shm_heap *heap, shm_ref ref, size_t size)
{
    struct mcache *cache = thread_cache();
    struct shm_inline_slot found;
    const struct shm_inline_bin *old =
        cache->fast.handle == heap ? shm_inline_find(&cache->fast, ref, &found) : NULL;
    if (old && fits_its_slot(size, old->size))
        return ref;
    struct shm_inline_bin *bin = old ? ready_bin(cache, heap, size) : NULL;
    if (!bin)
        return realloc_slow(heap, ref, size, CALLER);
    shm_ref moved = profile_count(cache, shm_inline_make_live(shm_inline_take(bin)), size, CALLER);
    return move(cache, ref, moved, min_u64(size, old->size));
}

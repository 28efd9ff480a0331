/* Finding the object that a reference names. Any number at all is safe to pass as the reference. */
#ifndef SHM_HEAP_SPAN_OBJECT_H
#define SHM_HEAP_SPAN_OBJECT_H

#include <shm/shm.h>

#include "heap/base/gc.h"
#include "heap/span/mspan.h"

struct object {
    struct span_view view;
    _Atomic uint8_t *slot; /* NULL in a region */
    uint64_t size;         /* usable bytes */
    uint32_t index;
    uint8_t state; /* the slot's byte, as it was found */
};

/* The size of the object that starts `offset` bytes into a tiny block or a region span, or 0. */
uint64_t object_size_in_tiny_block(uint8_t state, uint64_t offset);
uint64_t object_size_in_region(const struct span_view *view, uint64_t offset);

/* As object_find, given a snapshot in object->view. It finds nothing if that is out of date. */
static ALWAYS_INLINE enum shm_lifetime object_find_in_view(shm_ref ref, struct object *object)
{
    const struct span_view *view = &object->view;
    uint64_t offset = ref - view->start;
    if (offset >= view->nelems * view->elemsize)
        return SHM_LIFETIME_NONE;

    if (unlikely(view->kind == SPAN_REGION)) {
        object->slot = NULL;
        object->index = 0;
        object->state = SLOT_FREE;
        object->size = object_size_in_region(view, offset);
        return object->size && mspan_unchanged(view) ? SHM_LIFETIME_REGION : SHM_LIFETIME_NONE;
    }
    /* A large span's div_magic is 0. */
    object->index = (uint32_t)(offset * span_class_info(view->span_class)->div_magic >> 32);
    object->slot = &view->slots[object->index];
    object->state = load_acquire(object->slot);
    offset -= object->index * view->elemsize;
    if (object->state & SLOT_TINY && !(object->state & SLOT_MANUAL))
        object->size = object_size_in_tiny_block(object->state, offset);
    else
        object->size = offset == 0 ? view->elemsize : 0;

    if (object->size == 0 || !mspan_unchanged(view))
        return SHM_LIFETIME_NONE;
    if (slot_is_collected(object->state))
        return object->state & SLOT_CHANNEL ? SHM_LIFETIME_CHANNEL : SHM_LIFETIME_COLLECTED;
    return slot_is_manual(object->state) ? SHM_LIFETIME_MANUAL : SHM_LIFETIME_NONE;
}

/* Needs no lock and writes nothing. A collected object is found until it is swept. */
static inline enum shm_lifetime object_find(const struct heap *heap, shm_ref ref,
                                            struct object *object)
{
    if (ref >> PAGE_SHIFT >= pagealloc_opened(&heap->objects) ||
        !mspan_snapshot(heap, load_acquire(&heap->page_map[ref >> PAGE_SHIFT]), &object->view))
        return SHM_LIFETIME_NONE;
    return object_find_in_view(ref, object);
}

static inline bool lifetime_is_collected(enum shm_lifetime lifetime)
{
    return lifetime == SHM_LIFETIME_COLLECTED || lifetime == SHM_LIFETIME_CHANNEL;
}

/* True for a collected object that the cycle under way has not reached. */
static inline bool object_is_white(const struct heap *heap, shm_ref ref)
{
    struct object object;
    return lifetime_is_collected(object_find(heap, ref, &object)) &&
           gc_is_white(object.state, gc_state(heap));
}

/* As object_find, but garbage that only awaits the sweep is not found. */
static inline enum shm_lifetime object_find_live(const struct heap *heap, shm_ref ref,
                                                 struct object *object)
{
    uint64_t state = gc_state(heap);
    enum shm_lifetime lifetime = object_find(heap, ref, object);
    if (unlikely(gc_phase(state) == GC_SWEEP) && lifetime_is_collected(lifetime) &&
        gc_is_white(object->state, state) && gc_cycle(gc_state(heap)) == gc_cycle(state))
        return SHM_LIFETIME_NONE;
    return lifetime;
}

#endif

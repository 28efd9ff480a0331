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

/* A free slot has none, and nor has a part of a map. */
static ALWAYS_INLINE enum shm_lifetime slot_lifetime(uint8_t slot)
{
    if (slot_is_collected(slot))
        return slot & SLOT_CHANNEL ? SHM_LIFETIME_CHANNEL : SHM_LIFETIME_COLLECTED;
    return slot_is_manual(slot) ? SHM_LIFETIME_MANUAL : SHM_LIFETIME_NONE;
}

/* As object_find, given a snapshot in object->view. It finds nothing if that is out of date. */
static ALWAYS_INLINE enum shm_lifetime object_find_in_view(shm_ref ref, struct object *object)
{
    const struct span_view *view = &object->view;
    uint64_t offset = ref - view->start;
    if (!slot_find(view, ref, &object->index))
        return SHM_LIFETIME_NONE;

    if (unlikely(view->kind == SPAN_REGION)) {
        object->slot = NULL;
        object->state = SLOT_FREE;
        object->size = object_size_in_region(view, offset);
        return object->size && mspan_unchanged(view) ? SHM_LIFETIME_REGION : SHM_LIFETIME_NONE;
    }
    object->slot = &view->slots[object->index];
    object->state = load_acquire(object->slot);
    offset -= object->index * view->elemsize;
    if (object->state & SLOT_TINY && !(object->state & SLOT_MANUAL))
        object->size = object_size_in_tiny_block(object->state, offset);
    else
        object->size = offset == 0 ? view->elemsize : 0;

    if (object->size == 0 || !mspan_unchanged(view))
        return SHM_LIFETIME_NONE;
    return slot_lifetime(object->state);
}

/* Needs no lock and writes nothing. A collected object is found until it is swept. */
static inline enum shm_lifetime object_find(const struct heap *heap, shm_ref ref,
                                            struct object *object)
{
    if (!mspan_at(heap, ref, &object->view))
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

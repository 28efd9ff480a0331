/* The slow half of the write barrier. */
#include "heap/reach/barrier.h"

#include "heap/span/object.h"
#include "heap/span/spanset.h"
#include "heap/table/finalizer.h"

static uint32_t shaded_tiny_bit(uint64_t ref, uint64_t state)
{
    uint64_t hash = (ref + gc_cycle(state) * GOLDEN_RATIO) * GOLDEN_RATIO;
    return (uint32_t)((hash ^ hash >> 32) * GOLDEN_RATIO >> (64 - SHADED_TINY_LOG));
}

bool gc_may_have_shaded_tiny(const struct heap *heap, uint64_t ref)
{
    uint32_t bit = shaded_tiny_bit(ref, gc_state(heap));
    return atomic_load(&heap->header->shaded_tiny[bit / 64]) >> bit % 64 & 1;
}

void gc_forget_shaded_tiny(struct heap *heap)
{
    for (size_t i = 0; i < SHADED_TINY_WORDS; i++)
        store_release(&heap->header->shaded_tiny[i], 0);
}

/* If the cycle has changed since `state` was read, the new one finds the ref in a hazard or hold.
 */
static void shade_tiny(struct heap *heap, uint64_t ref, uint64_t state)
{
    uint32_t bit = shaded_tiny_bit(ref, state);
    if (finalizer_get(heap, ref).version != 0)
        atomic_fetch_or(&heap->header->shaded_tiny[bit / 64], (uint64_t)1 << bit % 64);
}

void gc_shade(struct heap *heap, uint64_t ref)
{
    uint64_t state = gc_state(heap);
    struct object object;
    if (!ref || !gc_is_marking(state) || !lifetime_is_collected(object_find(heap, ref, &object)))
        return;
    if (object.state & SLOT_TINY)
        shade_tiny(heap, ref, state);

    /* The colour is grey even if there is nothing to scan. This thread may be stopped until black
     * has come to mean white, whereas no sweep frees a grey object. */
    uint8_t slot = object.state;
    do {
        if (!slot_is_collected(slot) || gc_is_black(slot, state))
            return;
    } while (!atomic_compare_exchange_weak(object.slot, &slot, gc_recolour(slot, SLOT_GREY)));

    /* Add the span to the grey set even if the object was grey already, because the thread that
     * coloured it may have been killed before this line. The collector finds grey objects only
     * through that set, and treats any other as white. */
    spanset_push(heap, SET_GREY, object.view.id);
}

void gc_note_stale_garbage(struct heap *heap)
{
    _Atomic uint64_t *latest = &heap->header->gc.unswept_cycle;
    uint64_t cycle = gc_cycle(gc_state(heap));
    uint64_t seen = atomic_load(latest);
    while (seen < cycle && !atomic_compare_exchange_weak(latest, &seen, cycle)) {
    }
    gc_note_drop(heap);
}

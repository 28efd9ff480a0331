/* The slow half of the write barrier. */
#include "heap/barrier.h"

#include "heap/object.h"
#include "heap/spanset.h"

void gc_shade(struct heap *heap, uint64_t ref)
{
    uint64_t state = gc_state(heap);
    struct object object;
    if (!ref || !gc_is_marking(state) || !lifetime_is_collected(object_find(heap, ref, &object)))
        return;

    /* Shade the object grey, even if it has no references to scan. This thread may have been
     * delayed into the next cycle, where the colour that it knows as black means white. */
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

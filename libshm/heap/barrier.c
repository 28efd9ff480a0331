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

    /* Never black, even with nothing to scan: by now that colour might mean white. */
    uint8_t slot = object.state;
    do {
        if (!slot_is_collected(slot) || gc_is_black(slot, state))
            return;
    } while (!atomic_compare_exchange_weak(object.slot, &slot, gc_recolour(slot, SLOT_GREY)));

    /* Grey alone promises nothing, since whoever made it grey may have been killed right here. So
     * every shader announces it. The collector treats a grey that it is not told of as white. */
    spanset_push(heap, SET_GREY, object.view.id);
}

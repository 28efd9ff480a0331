/* Checks of what is in a span: slot bytes, colours and regions. */
#include <string.h>

#include "heap/base/gc.h"
#include "inspect/examine.h"

/* The count as it is stored: mspan_nrefs would cut it down to size. */
static uint64_t stored_nrefs(const struct span_view *view, uint32_t index)
{
    const _Atomic uint8_t *counts =
        view->slots + mspan_nrefs_offset(span_class_info(view->span_class));
    if (!span_class_is_scan(view->span_class))
        return 0;
    if (view->kind == SPAN_LARGE)
        return view->span->nrefs;
    return view->elemsize < WIDE_NREFS_SIZE ? counts[index]
                                            : ((const _Atomic uint16_t *)counts)[index];
}

/* True if no white object should be left in the span. */
static bool is_swept(const struct heap *heap, const struct span_view *view)
{
    uint64_t state = gc_state(heap);
    if (gc_phase(state) == GC_IDLE && heap->header->gc.unswept_cycle != gc_cycle(state))
        return true;
    return !gc_is_marking(state) && view->span->sweepgen == gc_sweepgen(state);
}

static const char *collected_slot_fault(struct verifier *verifier, const struct span_view *view,
                                        shm_ref ref, uint8_t slot)
{
    const struct heap *heap = verifier->heap;
    if (!view->span->has_collected || !heap->header->gc.in_use)
        return "is collected, but the collector is not told to look here";
    if (slot & SLOT_TINY && (view->elemsize != TINY_BLOCK || slot_kind(slot) != OBJECT_PLAIN ||
                             span_class_is_scan(view->span_class)))
        return "is a tiny block, which this span cannot have";
    const struct kind_checks *checks = kind_checks_of(slot);
    if (!checks)
        return "has no meaning";
    const char *what = checks->span_fault ? checks->span_fault(view) : NULL;
    if (what)
        return what;
    if (gc_is_white(slot, gc_state(heap)) && is_swept(heap, view) &&
        !may_be_abandoned(verifier, ref, slot, view->elemsize))
        return "is white, though the span has been swept";
    return NULL;
}

static bool check_slot(struct verifier *verifier, const struct span_view *view, uint32_t index)
{
    uint8_t slot = view->slots[index];
    shm_ref ref = slot_start(view, index);
    if (slot == SLOT_FREE || slot_is_manual(slot))
        return !(slot & SLOT_IN_TRANSACTION) || check_transaction_mark(verifier, view, index);
    if (slot_is_map_part(slot) && verifier->heap->header->maps.in_use)
        return true;
    const char *what = slot_is_collected(slot) ? collected_slot_fault(verifier, view, ref, slot)
                                               : "has no meaning";
    if (what)
        return fault(verifier, "span %u: the byte %#x of slot %u, at %#" PRIx64 ", %s", view->id,
                     slot, index, ref, what);

    uint64_t nrefs = stored_nrefs(view, index);
    if (nrefs > view->elemsize / sizeof(shm_ref))
        return fault(verifier,
                     "span %u: slot %u, at %#" PRIx64 ", has no room for its %" PRIu64
                     " references",
                     view->id, index, ref, nrefs);
    /* A white object may be freed and reused while it is read. No one will read it again. */
    uint64_t state = gc_state(verifier->heap);
    if (!gc_is_marking(state) && gc_is_white(slot, state))
        return true;
    const struct kind_checks *checks = kind_checks_of(slot);
    return checks->check ? checks->check(verifier, ref, slot, view->elemsize)
                         : check_references(verifier, ref, slot, nrefs);
}

static bool check_small(struct verifier *verifier, const struct span_view *view)
{
    const uint64_t manual_bits = SLOT_MANUAL * (UINT64_MAX / UINT8_MAX);
    uint32_t padded = (uint32_t)round_up(view->nelems, SLOTS_PER_WORD);
    for (uint32_t index = view->nelems; index < padded; index++)
        if (view->slots[index] != SLOT_FREE)
            return fault(verifier, "span %u: slot %u is past its last, but is not free", view->id,
                         index);
    for (uint32_t first = 0; first < view->nelems; first += sizeof(uint64_t)) {
        uint64_t eight;
        memcpy(&eight, (const void *)&view->slots[first], sizeof eight);
        for (uint32_t index = first; eight & ~manual_bits && index < first + sizeof eight; index++)
            if (!check_slot(verifier, view, index))
                return false;
    }
    return true;
}

static bool check_region(struct verifier *verifier, const struct span_view *view)
{
    uint64_t used = view->span->region_used;
    if (used > view->elemsize || used % REGION_ALIGN != 0)
        return fault(verifier, "span %u: its region cannot have used %" PRIu64 " bytes of it",
                     view->id, used);
    if (used > 0 && !(view->slots[0] & 1))
        return fault(verifier, "span %u: its region has used it, but no object starts it",
                     view->id);
    return true;
}

bool check_objects(struct verifier *verifier, const struct span_view *view)
{
    if (view->kind == SPAN_REGION)
        return check_region(verifier, view);
    return view->kind == SPAN_SMALL ? check_small(verifier, view) : check_slot(verifier, view, 0);
}

/* Checks of what is in a span: slot bytes, colours, reference words, channels and regions. */
#include <string.h>

#include "heap/base/gc.h"
#include "heap/channel/channel.h"
#include "heap/map/layout.h"
#include "inspect/examine.h"

static uint64_t word_at(struct verifier *verifier, uint64_t offset)
{
    struct window *window = &verifier->window;
    if (window->generation != verifier->mirror.generation ||
        offset - window->offset >= WINDOW_BYTES) {
        window->generation = verifier->mirror.generation;
        window->offset = offset - offset % WINDOW_BYTES;
        mirror_read(&verifier->mirror, window->offset, window->words, WINDOW_BYTES);
    }
    return window->words[(offset - window->offset) / sizeof(uint64_t)];
}

static bool is_hazard(struct verifier *verifier, shm_ref ref)
{
    for (uint32_t slot = 0; slot < heap_thread_count(verifier->heap); slot++)
        for (unsigned i = 0; i < HAZARDS; i++)
            if (LOOK(verifier, &verifier->heap->threads[slot])->hazards[i] == ref)
                return true;
    return false;
}

/* A thread that is overtaken by a cycle while it makes an object may colour it white, at any time.
 * It keeps the object in a hazard until it has asked for another cycle, and never writes to it. */
static bool may_be_abandoned(struct verifier *verifier, shm_ref ref, uint8_t slot, uint64_t size)
{
    uint8_t start[CACHE_LINE] = {0}, blank[CACHE_LINE] = {0};
    if (!(slot & SLOT_CHANNEL))
        mirror_read(&verifier->mirror, ref, start, min_u64(size, sizeof start));
    return memcmp(start, blank, sizeof start) == 0 &&
           (verifier->heap->header->gc.dropped || is_hazard(verifier, ref));
}

static const char *place_fault(const struct verifier *verifier, shm_ref ref)
{
    bool possible = ref % TINY_GRANULE == 0 && ref >= OBJECTS_OFFSET &&
                    ref / PAGE_BYTES < pagealloc_opened(&verifier->heap->objects);
    return possible ? NULL : "where no object has ever been";
}

/* A reference to a manual object may outlive that object, so it may name any place where an object
 * could start. The marker follows it to whatever is there now. So once marking is over, no
 * reference may lead to a white object. */
const char *reference_fault(struct verifier *verifier, shm_ref ref)
{
    struct object object;
    uint64_t state = gc_state(verifier->heap);
    const char *what = place_fault(verifier, ref);
    if (!what && gc_phase(state) == GC_SWEEP &&
        lifetime_is_collected(mirror_object(&verifier->mirror, ref, &object)) &&
        gc_is_white(object.state, state) &&
        !may_be_abandoned(verifier, ref, object.state, object.size))
        return "which the collector has not marked";
    return what;
}

/* The same for a reference in an object with this slot byte. The marker has not followed those of a
 * grey object, nor those of garbage that looks black because a sweep left it out. */
static const char *field_fault(struct verifier *verifier, uint8_t slot, shm_ref ref)
{
    uint64_t state = gc_state(verifier->heap);
    if (!ref)
        return NULL;
    return gc_is_black(slot, state) && !gc_may_have_stale_garbage(verifier->heap, state)
               ? reference_fault(verifier, ref)
               : place_fault(verifier, ref);
}

static bool check_references(struct verifier *verifier, shm_ref object, uint8_t slot,
                             uint64_t nrefs)
{
    for (uint64_t index = 0; index < nrefs; index++) {
        shm_ref ref = word_at(verifier, object + index * sizeof ref);
        const char *what = field_fault(verifier, slot, ref);
        if (what)
            return fault(verifier,
                         "object %#" PRIx64 ": its reference %" PRIu64 " is %#" PRIx64 ", %s",
                         object, index, ref, what);
    }
    return true;
}

/* ---- Channels ---- */

static uint64_t laps_ahead(uint64_t cell, uint64_t position, uint64_t capacity)
{
    return ((cell >> CELL_LAP_SHIFT) - position / capacity) & CELL_LAP_MASK;
}

static uint64_t counter_of(struct verifier *verifier, shm_ref channel, size_t field)
{
    uint64_t value;
    mirror_read(&verifier->mirror, channel + field, &value, sizeof value);
    return value;
}

/* Senders and receivers take no lock, so the channel may change during this check. It requires only
 * that each cell lies between the head, read before the cells, and the tail, read after them. The
 * head and the tail may each be one position behind the cells. */
static bool check_cells(struct verifier *verifier, shm_ref channel, uint8_t slot, uint64_t capacity)
{
    uint64_t head = counter_of(verifier, channel, offsetof(struct channel, head));
    uint64_t most_ahead = 0, furthest = 0;
    verifier->window.generation = 0;
    for (uint64_t index = 0; index < capacity; index++) {
        uint64_t cell = word_at(verifier, channel + sizeof(struct channel) + index * sizeof cell);
        uint64_t position = head + (index + capacity - head % capacity) % capacity;
        uint64_t ahead = laps_ahead(cell, position, capacity);
        shm_ref ref = channel_cell_ref(cell);
        const char *what = field_fault(verifier, slot, ref);
        if (what)
            return fault(verifier,
                         "channel %#" PRIx64 ": its cell %" PRIu64 " holds %#" PRIx64 ", %s",
                         channel, index, ref, what);
        /* The last position that has been sent through this cell, counted from 1 at the head. */
        uint64_t sent = ahead + (ref != 0);
        uint64_t reach = sent ? position - head + (sent - 1) * capacity + 1 : 0;
        if (reach > most_ahead) {
            most_ahead = reach;
            furthest = index;
        }
    }
    uint64_t tail = counter_of(verifier, channel, offsetof(struct channel, tail));
    if (head > tail + 1 || most_ahead > tail + 1 - head)
        return fault(verifier,
                     "channel %#" PRIx64 ": its head, its tail and its cell %" PRIu64 " disagree",
                     channel, furthest);
    if (tail > counter_of(verifier, channel, offsetof(struct channel, head)) + capacity + 1)
        return fault(verifier, "channel %#" PRIx64 ": its tail is over a lap past its head",
                     channel);
    return true;
}

static bool check_channel(struct verifier *verifier, shm_ref channel, uint8_t slot, uint64_t size)
{
    if (channel % CACHE_LINE != 0 || size <= sizeof(struct channel))
        return fault(verifier, "channel %#" PRIx64 ": its slot cannot hold a channel", channel);
    uint64_t capacity = word_at(verifier, channel + offsetof(struct channel, capacity));
    if (capacity == 0 || capacity > (size - sizeof(struct channel)) / sizeof(uint64_t))
        return fault(verifier, "channel %#" PRIx64 ": its capacity, %" PRIu64 ", does not fit it",
                     channel, capacity);
    for (uint64_t index = 0; index < RETURNED_CELLS; index++) {
        uint64_t place = channel + offsetof(struct channel, returned) + index * sizeof place;
        shm_ref ref = channel_cell_ref(word_at(verifier, place));
        const char *what = field_fault(verifier, slot, ref);
        if (what)
            return fault(verifier, "channel %#" PRIx64 ": a message put back is %#" PRIx64 ", %s",
                         channel, ref, what);
    }
    return check_cells(verifier, channel, slot, capacity);
}

/* ---- Slots ---- */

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
    if (slot & SLOT_TINY && (view->elemsize != TINY_BLOCK || slot & SLOT_CHANNEL ||
                             span_class_is_scan(view->span_class)))
        return "is a tiny block, which this span cannot have";
    if (slot & SLOT_CHANNEL && !span_class_is_scan(view->span_class))
        return "is a channel, in a span that is never scanned";
    if (slot & SLOT_MAP && (slot & SLOT_CHANNEL || view->elemsize != sizeof(struct map_header) ||
                            !span_class_is_scan(view->span_class)))
        return "is a map, which this span cannot have";
    if (gc_is_white(slot, gc_state(heap)) && is_swept(heap, view) &&
        !may_be_abandoned(verifier, ref, slot, view->elemsize))
        return "is white, though the span has been swept";
    return NULL;
}

static bool check_slot(struct verifier *verifier, const struct span_view *view, uint32_t index)
{
    uint8_t slot = view->slots[index];
    shm_ref ref = view->start + index * view->elemsize;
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
    return slot & SLOT_CHANNEL ? check_channel(verifier, ref, slot, view->elemsize)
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

/* Checks of the references that the collector follows. */
#include <string.h>

#include "heap/base/gc.h"
#include "inspect/examine.h"

uint64_t word_at(struct verifier *verifier, uint64_t offset)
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

bool is_hazard(struct verifier *verifier, shm_ref ref)
{
    for (uint32_t slot = 0; slot < heap_thread_count(verifier->heap); slot++)
        for (unsigned i = 0; i < HAZARDS; i++)
            if (LOOK(verifier, &verifier->heap->threads[slot])->hazards[i] == ref)
                return true;
    return false;
}

/* A thread that is overtaken by a cycle while it makes an object may colour it white, at any time.
 * It keeps the object in a hazard until it has asked for another cycle, and never writes to it.
 * Only a plain object is blank when it is made. */
bool may_be_abandoned(struct verifier *verifier, shm_ref ref, uint8_t slot, uint64_t size)
{
    uint8_t start[CACHE_LINE] = {0}, blank[CACHE_LINE] = {0};
    if (slot_kind(slot) == OBJECT_PLAIN)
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
const char *field_fault(struct verifier *verifier, uint8_t slot, shm_ref ref)
{
    uint64_t state = gc_state(verifier->heap);
    if (!ref)
        return NULL;
    return gc_is_black(slot, state) && !gc_may_have_stale_garbage(verifier->heap, state)
               ? reference_fault(verifier, ref)
               : place_fault(verifier, ref);
}

bool check_references(struct verifier *verifier, shm_ref object, uint8_t slot, uint64_t nrefs)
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

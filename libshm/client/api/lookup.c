/* Questions about one reference. */
#include "client/api/lookup.h"

#include <errno.h>
#include <inttypes.h>

#include "client/diagnose/debug.h"
#include "client/handle/handle.h"
#include "heap/span/object.h"
#include "os/error.h"

static const char *describe_non_object(const struct heap *heap, shm_ref ref)
{
    struct span_view view;
    if (ref == 0)
        return "is null";
    if (ref - OBJECTS_OFFSET >= heap->capacity)
        return "is outside the heap";
    if (ref >> PAGE_SHIFT < pagealloc_opened(&heap->objects) &&
        mspan_snapshot(heap, load_acquire(&heap->page_map[ref >> PAGE_SHIFT]), &view) &&
        ref - view.start < view.nelems * view.elemsize)
        return (ref - view.start) % view.elemsize
                   ? "points inside an object, not at its start"
                   : "has already been freed, or was never allocated";
    return "is not the start of an object: it points inside one, or has already been freed";
}

int lookup_refuse(const struct heap *heap, shm_ref ref, const char *need)
{
    static const char *const descriptions[] = {
        [SHM_LIFETIME_MANUAL] = "is a manual object, which ends with shm_free",
        [SHM_LIFETIME_COLLECTED] = "is a collected object, which ends after shm_release",
        [SHM_LIFETIME_CHANNEL] = "is a channel, which is collected after shm_release",
        [SHM_LIFETIME_REGION] = "belongs to a region, and ends with shm_region_free",
    };
    struct object object;
    enum shm_lifetime lifetime = object_find_live(heap, ref, &object);
    if (lifetime == SHM_LIFETIME_MANUAL && object.state & SLOT_TAGGED)
        return error_set(EINVAL,
                         "ref %#" PRIx64 " came from shm_tx_alloc, and its transaction has not "
                         "ended; unlock that mutex first, or lock it if its holder has died",
                         ref);
    return error_set(EINVAL, "ref %#" PRIx64 " %s; %s", ref,
                     lifetime ? descriptions[lifetime] : describe_non_object(heap, ref), need);
}

size_t shm_usable_size(shm_heap *heap, shm_ref ref)
{
    struct object object;
    if (!handle_can_read(heap))
        return 0;
    if (object_find_live(&heap->heap, ref, &object) != SHM_LIFETIME_NONE) {
        if (unlikely(heap->debug))
            debug_allow_object(heap, ref, object.size);
        return object.size;
    }
    lookup_refuse(&heap->heap, ref, "only a live object has a size");
    return 0;
}

enum shm_lifetime shm_lifetime_of(shm_heap *heap, shm_ref ref)
{
    struct object object;
    return handle_can_read(heap) ? object_find_live(&heap->heap, ref, &object) : SHM_LIFETIME_NONE;
}

size_t shm_nrefs(shm_heap *heap, shm_ref object)
{
    struct object found;
    if (!handle_can_read(heap) ||
        object_find_live(&heap->heap, object, &found) != SHM_LIFETIME_COLLECTED)
        return 0;
    return mspan_nrefs(&found.view, found.index);
}

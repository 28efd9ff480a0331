/* Questions about one reference. */
#include "client/api/lookup.h"

#include <errno.h>
#include <inttypes.h>

#include "client/cache/debug.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "heap/object.h"
#include "heap/undo.h"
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
    return error_set(EINVAL, "ref %#" PRIx64 " %s; %s", ref,
                     lifetime ? descriptions[lifetime] : describe_non_object(heap, ref), need);
}

/* The object's size, without any resize that has not committed.
 *
 * If a large object has an owner, that thread may have been killed halfway through growing it. The
 * extra pages will be taken away again, so a caller that could write to them must not hear of them.
 * Taking the mheap's lock rolls such a resize back. */
static uint64_t committed_size(shm_heap *handle, const struct object *object)
{
    struct heap *heap = &handle->heap;
    if (likely(object->view.kind != SPAN_LARGE || object->view.owner == 0) || !heap->writable ||
        !mcache_of(handle) || !mheap_lock(heap))
        return object->size;
    uint64_t size = object->view.span->npages * PAGE_BYTES;
    mheap_unlock(heap);
    return size;
}

size_t shm_usable_size(shm_heap *handle, shm_ref ref)
{
    struct object object;
    if (!handle_can_read(handle))
        return 0;
    if (object_find_live(&handle->heap, ref, &object) != SHM_LIFETIME_NONE) {
        uint64_t size = committed_size(handle, &object);
        if (unlikely(handle->debug))
            debug_allow_object(handle, ref, size);
        return size;
    }
    lookup_refuse(&handle->heap, ref, "only a live object has a size");
    return 0;
}

enum shm_lifetime shm_lifetime_of(shm_heap *handle, shm_ref ref)
{
    struct object object;
    return handle_can_read(handle) ? object_find_live(&handle->heap, ref, &object)
                                   : SHM_LIFETIME_NONE;
}

size_t shm_nrefs(shm_heap *handle, shm_ref object)
{
    struct object found;
    if (!handle_can_read(handle) ||
        object_find_live(&handle->heap, object, &found) != SHM_LIFETIME_COLLECTED)
        return 0;
    return mspan_nrefs(&found.view, found.index);
}

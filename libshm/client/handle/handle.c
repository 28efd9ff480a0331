/* The checks that a handle can be used. */
#include "client/handle/handle.h"

#include <errno.h>

#include "os/error.h"

bool handle_exists(const shm_heap *handle)
{
    if (!handle)
        error_set(EINVAL, "the heap is NULL; check the result of shm_attach");
    return handle != NULL;
}

bool handle_can_read(const shm_heap *handle)
{
    if (!handle_exists(handle))
        return false;
    if (likely(load_relaxed(&handle->inherited) == INHERITED_WHOLE))
        return true;
    error_set(ESTALE, "this fork child did not get its parent's holds, so their objects may have "
                      "been collected; detach, attach again, and find the objects anew");
    return false;
}

bool handle_can_write(const shm_heap *handle)
{
    if (!handle_exists(handle))
        return false;
    if (!handle->heap.writable)
        error_set(EROFS, "the heap is attached read-only; attach it without SHM_ATTACH_READONLY");
    return handle->heap.writable;
}

/* Checking the mutex that a caller passes. */
#include "sync/locked_mutex.h"

#include <errno.h>
#include <inttypes.h>

#include "os/error.h"

struct mcache *sync_cache_for(shm_heap *handle, const void *address, const char *what)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache || sync_place_is_possible(cache, address))
        return cache;
    if ((uintptr_t)address % sizeof(uint64_t) != 0)
        error_set(EINVAL, "the %s at %p is misaligned; put it at a multiple of 8", what, address);
    else
        error_set(EINVAL,
                  "the %s at %p is not in this handle's heap; put it in an object, and find that "
                  "with shm_ptr",
                  what, address);
    return NULL;
}

bool locked_mutex_find_slowly(shm_heap *handle, shm_mutex *mutex, struct locked_mutex *locked)
{
    struct mcache *cache = sync_cache_for(handle, mutex, "mutex");
    if (!cache)
        return false;
    if (locked_mutex_in(cache, mutex, locked))
        return true;
    error_set(EPERM, "this thread does not hold the mutex at ref %#" PRIx64 "; lock it first",
              sync_offset(cache, mutex));
    return false;
}

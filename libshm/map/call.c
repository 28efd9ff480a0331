/* How each call on a map begins. */
#include "map/call.h"

#include <errno.h>

#include "client/api/lookup.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "os/error.h"

bool map_enter(shm_heap *handle, shm_ref ref, enum map_access access, struct map *map)
{
    struct mcache *cache = NULL;
    if (access == MAP_WRITING || (access == MAP_USING && handle && handle->heap.writable)) {
        cache = mcache_of(handle);
        if (!cache)
            return false;
    } else if (!handle_can_read(handle)) {
        return false;
    }
    if (unlikely(!map_find(&handle->heap, ref, map))) {
        lookup_refuse(&handle->heap, ref, "this call needs a map from shm_map_new or shm_map_open");
        return false;
    }
    map->cache = cache;
    map->will_write = access == MAP_WRITING;
    map->thread = cache ? cache->thread : 0;
    return true;
}

bool map_accept_key(struct map *map, const void *bytes, size_t size, struct map_key *key)
{
    if (unlikely(size > SHM_MAP_KEY_MAX)) {
        error_set(E2BIG, "a key of %zu bytes is over the limit of %zu; use a digest of it", size,
                  SHM_MAP_KEY_MAX);
        return false;
    }
    if (unlikely(!bytes && size > 0)) {
        error_set(EINVAL, "a key of %zu bytes cannot be NULL", size);
        return false;
    }
    map_key_init(key, map->header->secret, bytes ? bytes : "", size);
    map->own_path = key->path;
    return true;
}

int map_no_such_key(void)
{
    return error_set_plain(ENOENT, "the map has no such key");
}

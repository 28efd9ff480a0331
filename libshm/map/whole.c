/* The calls on a map as a whole: making, finding, clearing and counting it. */
#include <errno.h>
#include <string.h>
#include <sys/random.h>

#include "client/api/collected.h"
#include "client/process/current.h"
#include "map/call.h"
#include "map/expiry.h"
#include "map/swap.h"
#include "map/walk.h"
#include "os/error.h"

static shm_ref make_map(shm_heap *handle, uint64_t max_bytes, const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    uint8_t secret[MAP_SECRET_BYTES];
    if (!cache)
        return 0;
    if (getrandom(secret, sizeof secret, 0) != sizeof secret) {
        error_from_errno("cannot get random bytes for the map's hash");
        return 0;
    }
    /* The count of 1 only serves to put the map in a span that the collector scans. */
    struct new_request request = {.size = sizeof(struct map_header), .nrefs = 1, .caller = caller};
    shm_ref ref = collected_new(cache, &request);
    struct object object;
    if (!ref || object_find(cache->heap, ref, &object) != SHM_LIFETIME_COLLECTED)
        return 0;
    mspan_set_nrefs(object.view.slots, object.view.span_class, object.index, 0);
    struct map_header *header = (void *)(cache->base + ref);
    header->max_bytes = max_bytes;
    memcpy(header->secret, secret, sizeof secret);
    atomic_store(&cache->heap->header->maps.in_use, 1);
    /* Commit point. The marker cannot undo it, since it colours a held object by compare-and-swap.
     * Pairs with the acquire in object_find. */
    atomic_fetch_or(object.slot, SLOT_MAP);
    return ref;
}

shm_ref shm_map_new(shm_heap *heap, uint64_t max_bytes)
{
    return make_map(heap, max_bytes, __builtin_return_address(0));
}

/* Gives up a hold after a failure, whose error stays. */
static shm_ref give_up(shm_heap *heap, shm_ref ref)
{
    struct saved_error failure;
    error_save(&failure);
    shm_release(heap, ref);
    error_restore(&failure);
    return 0;
}

shm_ref shm_map_open(shm_heap *heap, const char *root, uint64_t max_bytes)
{
    for (;;) { /* again only when another thread has set the root */
        shm_ref ref = shm_root_hold(heap, root, 0);
        struct map map;
        if (ref && map_enter(heap, ref, MAP_READING, &map))
            return ref;
        if (ref) {
            error_set(EINVAL, "root \"%s\" is not a map; choose another name, or remove it", root);
            return give_up(heap, ref);
        }
        ref = errno == ETIMEDOUT ? make_map(heap, max_bytes, __builtin_return_address(0)) : 0;
        if (!ref || shm_root_cas(heap, root, 0, ref) == 0)
            return ref;
        give_up(heap, ref);
        if (errno != EAGAIN)
            return 0;
    }
}

int shm_map_clear(shm_heap *heap, shm_ref map)
{
    struct map view;
    if (!map_enter(heap, map, MAP_WRITING, &view))
        return -1;
    bool done = map_clear(&view);
    map_leave(&view);
    return done ? 0 : -1;
}

int shm_map_stats(shm_heap *heap, shm_ref map, struct shm_map_stats *stats, size_t size)
{
    struct map view;
    struct shm_map_stats known;
    if (!map_enter(heap, map, MAP_READING, &view))
        return -1;
    if (!stats)
        return error_set(EINVAL, "shm_map_stats needs a struct to fill");
    if (!map_count(&view, &known))
        return -1;
    memset(stats, 0, size);
    memcpy(stats, &known, min_u64(size, sizeof known));
    return 0;
}

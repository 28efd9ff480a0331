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

struct map_settings {
    uint64_t max_bytes;
    uint8_t secret[MAP_SECRET_BYTES];
};

static void fill_header(void *object, const void *context)
{
    struct map_header *header = object;
    const struct map_settings *settings = context;
    header->max_bytes = settings->max_bytes;
    memcpy(header->secret, settings->secret, sizeof header->secret);
}

static shm_ref make_map(shm_heap *handle, uint64_t max_bytes, const void *caller)
{
    struct mcache *cache = mcache_of(handle);
    struct map_settings settings = {.max_bytes = max_bytes};
    if (!cache)
        return 0;
    if (getrandom(settings.secret, sizeof settings.secret, 0) != sizeof settings.secret) {
        error_from_errno("cannot get random bytes for the map's hash");
        return 0;
    }
    atomic_store(&cache->heap->header->maps.in_use, 1);
    struct new_request request = {.size = sizeof(struct map_header),
                                  .caller = caller,
                                  .others = NO_OTHER_CLASS, /* where maps_in_span looks */
                                  .kind = OBJECT_MAP,
                                  .prepare = fill_header,
                                  .context = &settings};
    return collected_new(cache, &request);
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

/* The calls that read a value. */
#include <errno.h>
#include <string.h>

#include "client/api/collected.h"
#include "heap/reach/barrier.h"
#include "map/call.h"
#include "map/pins.h"
#include "map/rebuild.h"
#include "map/swap.h"
#include "os/error.h"

/* After this many copies that a writer has spoiled, a reader pins the entry. */
enum { TRIES_WITHOUT_A_PIN = 2 };

struct fetch {
    struct map map;
    struct map_key key;
    struct map_place place;
    struct map_item item;
    void *buffer;
    size_t buffer_size;
    bool wants_ref;
    unsigned flags;
    shm_ref held;
};

static void note_hit(struct fetch *fetch)
{
    struct map *map = &fetch->map;
    if (map->header->max_bytes && !(fetch->item.cell & MAP_CELL_HIT) && map_pin(map, &fetch->place))
        atomic_fetch_or(&fetch->place.segment->cells[fetch->item.index], MAP_CELL_HIT);
    atomic_fetch_add_explicit(&map_stripe(map)->hits, 1, memory_order_relaxed);
}

/* Keeps the entry from being freed, so that writers cannot starve the reader of a big value. The
 * flag makes whoever unlinks the entry look for pins. In a frozen cell it could miss the copy. */
static bool pin_entry(struct fetch *fetch)
{
    struct map_item *item = &fetch->item;
    uint64_t cell = item->cell;
    if (!(cell & MAP_CELL_READ) &&
        (cell & MAP_CELL_FROZEN || !map_pin(&fetch->map, &fetch->place) ||
         !atomic_compare_exchange_strong(&fetch->place.segment->cells[item->index], &cell,
                                         cell | MAP_CELL_READ)))
        return false;
    item->cell |= MAP_CELL_READ;
    map_pin_part(&fetch->map, item->entry);
    return item_is_current(&fetch->place, item);
}

static enum map_result take(struct fetch *fetch)
{
    struct map *map = &fetch->map;
    if (!map_pin(map, &fetch->place) || !map_swap(map, &fetch->place, &fetch->item, NULL))
        return MAP_STALE;
    map_tidy(map, &fetch->place);
    return MAP_DONE;
}

/* The hold is taken before the entry is, so that a failure to take it loses nothing. */
static enum map_result hold_and_take(struct fetch *fetch)
{
    struct mcache *cache = fetch->map.cache;
    shm_ref ref = fetch->wants_ref ? fetch->item.ref : 0;
    if (ref && !cache) {
        error_set(EROFS, "this value has a reference, which a read-only attachment cannot hold");
        return MAP_FAILED;
    }
    if (ref && collected_hold(cache, ref) != 0)
        return MAP_FAILED;
    enum map_result result = fetch->flags & SHM_MAP_TAKE ? take(fetch) : MAP_DONE;
    if (result == MAP_DONE)
        fetch->held = ref;
    else if (ref)
        shm_release(cache->handle, ref);
    return result;
}

static ALWAYS_INLINE enum map_result try_fetch(struct fetch *fetch, unsigned tries)
{
    struct map *map = &fetch->map;
    const struct map_item *item = &fetch->item;
    enum map_result result = map_lookup(map, &fetch->key, &fetch->place, &fetch->item);
    if (result != MAP_DONE)
        return result;
    if (unlikely(item_is_dead(map, item)))
        return item_is_current(&fetch->place, item) ? MAP_ABSENT : MAP_STALE;

    bool has_ref = unlikely(item->ref) && fetch->wants_ref;
    if (has_ref && map->cache)
        hazards_set(map_thread(map), item->ref, 0);
    bool is_pinned = unlikely(tries >= TRIES_WITHOUT_A_PIN) && map->cache && pin_entry(fetch);
    if (fetch->buffer_size > 0)
        memcpy(fetch->buffer, item->key + item->key_size, min_u64(item->size, fetch->buffer_size));
    if (unlikely(!item_is_current(&fetch->place, item)) && !is_pinned)
        return MAP_STALE;
    if (unlikely(has_ref || fetch->flags & SHM_MAP_TAKE) && item->size <= fetch->buffer_size)
        return hold_and_take(fetch);
    return MAP_DONE;
}

static ssize_t fetch_value(shm_heap *heap, shm_ref map, const void *key, size_t key_size,
                           struct fetch *fetch)
{
    if (!map_enter(heap, map, fetch->flags & SHM_MAP_TAKE ? MAP_WRITING : MAP_USING, &fetch->map) ||
        !map_accept_key(&fetch->map, key, key_size, &fetch->key))
        return -1;
    if (unlikely(!fetch->buffer && fetch->buffer_size > 0))
        return error_set(EINVAL, "a buffer of %zu bytes cannot be NULL", fetch->buffer_size);
    enum map_result result = MAP_STALE;
    for (unsigned tries = 0; result == MAP_STALE; tries++)
        result = try_fetch(fetch, tries);

    if (fetch->map.cache) {
        if (result == MAP_DONE && !fetch->flags)
            note_hit(fetch);
        else if (result == MAP_ABSENT && !fetch->flags)
            atomic_fetch_add_explicit(&map_stripe(&fetch->map)->misses, 1, memory_order_relaxed);
        if (fetch->map.pin || fetch->wants_ref)
            map_leave(&fetch->map);
    }
    if (result == MAP_DONE)
        return fetch->item.size;
    return result == MAP_ABSENT ? map_no_such_key() : -1;
}

/* The struct is large, and the rest of it needs no zeroing. */
static void begin_fetch(struct fetch *fetch, void *buffer, size_t buffer_size, bool wants_ref,
                        unsigned flags)
{
    fetch->buffer = buffer;
    fetch->buffer_size = buffer_size;
    fetch->wants_ref = wants_ref;
    fetch->flags = flags;
    fetch->held = 0;
}

ssize_t shm_map_get(shm_heap *heap, shm_ref map, const void *key, size_t key_size, void *buffer,
                    size_t buffer_size)
{
    struct fetch fetch;
    begin_fetch(&fetch, buffer, buffer_size, false, 0);
    return fetch_value(heap, map, key, key_size, &fetch);
}

ssize_t shm_map_fetch(shm_heap *heap, shm_ref map, const void *key, size_t key_size, void *buffer,
                      size_t buffer_size, shm_ref *ref, unsigned flags)
{
    struct fetch fetch;
    begin_fetch(&fetch, buffer, buffer_size, ref != NULL, flags);
    ssize_t size = flags & ~(SHM_MAP_PEEK | SHM_MAP_TAKE)
                       ? error_set(EINVAL, "the flags %#x are not all known to this version", flags)
                       : fetch_value(heap, map, key, key_size, &fetch);
    if (ref)
        *ref = fetch.held;
    return size;
}

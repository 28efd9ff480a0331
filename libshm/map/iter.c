/* Iteration. An iterator has a private copy of the keys of one segment, and the path of the next.
 */
#include <errno.h>
#include <shm/map.h>
#include <stdlib.h>
#include <string.h>

#include "map/call.h"
#include "os/array.h"
#include "os/error.h"

struct shm_map_iter {
    shm_heap *heap;
    shm_ref map;
    uint32_t path;
    char *keys; /* each is a size_t, the bytes, a NUL and padding */
    size_t next, end, room;
};

static size_t record_bytes(size_t key_size)
{
    return round_up(sizeof key_size + key_size + 1, sizeof key_size);
}

static enum map_result copy_key(struct map *map, const struct map_place *place,
                                const struct map_item *item, void *context)
{
    shm_map_iter *iter = context;
    size_t size = item->key_size, end = iter->end + record_bytes(size);
    bool is_dead = item_is_dead(map, item);
    char *keys = array_with_room(iter->keys, &iter->room, end, 1);
    if (!keys) {
        error_set(ENOMEM, "no private memory is left for a map's keys");
        return MAP_FAILED;
    }
    iter->keys = keys;
    char *record = iter->keys + iter->end;
    memcpy(record, &size, sizeof size);
    memcpy(record + sizeof size, item->key, size);
    record[sizeof size + size] = '\0';
    if (!item_is_current(place, item))
        return MAP_STALE;
    iter->end = is_dead ? iter->end : end;
    return MAP_DONE;
}

static bool copy_next_segment(shm_map_iter *iter)
{
    struct map map;
    if (!map_enter(iter->heap, iter->map, MAP_READING, &map))
        return false;
    iter->next = iter->end = 0;
    while (iter->end == 0 && iter->path < MAP_PATHS) {
        struct map_place place;
        enum map_result result = map_descend(&map, iter->path, &place)
                                     ? map_visit(&map, &place, copy_key, iter)
                                     : MAP_FAILED;
        if (result == MAP_DONE)
            iter->path = place_end(&place);
        else
            iter->end = 0;
        if (result == MAP_FAILED)
            return false;
    }
    if (iter->end == 0)
        error_set(ENOENT, "the map has no more keys");
    return iter->end > 0;
}

shm_map_iter *shm_map_iter_new(shm_heap *heap, shm_ref map)
{
    struct map view;
    if (!map_enter(heap, map, MAP_READING, &view))
        return NULL;
    shm_map_iter *iter = malloc(sizeof *iter);
    if (iter)
        *iter = (shm_map_iter){.heap = heap, .map = map};
    else
        error_set(ENOMEM, "no private memory is left for an iterator");
    return iter;
}

const void *shm_map_iter_next(shm_map_iter *iter, size_t *key_size)
{
    if (!iter) {
        error_set(EINVAL, "the iterator is NULL; check the result of shm_map_iter_new");
        return NULL;
    }
    if (iter->next == iter->end && !copy_next_segment(iter))
        return NULL;
    const char *record = iter->keys + iter->next;
    size_t size;
    memcpy(&size, record, sizeof size);
    iter->next += record_bytes(size);
    if (key_size)
        *key_size = size;
    return record + sizeof size;
}

void shm_map_iter_free(shm_map_iter *iter)
{
    if (iter)
        free(iter->keys);
    free(iter);
}

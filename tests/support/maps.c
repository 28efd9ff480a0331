/* Maps whose values can be checked. */
#include "tests/support/maps.h"

#include "client/handle/handle.h"
#include "map/walk.h"

static uint64_t word_of(uint64_t key, struct versioned value, size_t index)
{
    const uint64_t odd = 0x9e3779b97f4a7c15;
    return index == 0 ? (uint64_t)value.version
                      : (((uint64_t)value.version * odd + key) * odd + value.size) * odd + index;
}

const void *value_for(uint64_t key, struct versioned value)
{
    static uint64_t words[LARGEST_VALUE / sizeof(uint64_t)];
    require(value.size >= sizeof *words && value.size <= sizeof words);
    for (size_t index = 0; index * sizeof *words < value.size; index++)
        words[index] = word_of(key, value, index);
    return words;
}

struct versioned version_in(uint64_t key, const void *bytes, size_t size)
{
    struct versioned value = {.size = size};
    require_msg(size >= sizeof value.version, "key %zu has a value of %zu bytes", key, size);
    memcpy(&value.version, bytes, sizeof value.version);
    require_msg(memcmp(bytes, value_for(key, value), size) == 0, "key %zu has a torn value", key);
    return value;
}

int try_store(shm_heap *heap, shm_ref map, uint64_t key, struct versioned value, uint64_t ttl_ms)
{
    return shm_map_set(heap, map, KEY(key), value_for(key, value), value.size, ttl_ms);
}

void store(shm_heap *heap, shm_ref map, uint64_t key, int64_t version, size_t size)
{
    require_ok(try_store(heap, map, key, (struct versioned){version, size}, 0));
}

struct versioned fetch_version(shm_heap *heap, shm_ref map, uint64_t key, unsigned flags)
{
    static char buffer[LARGEST_VALUE];
    ssize_t size = shm_map_fetch(heap, map, KEY(key), buffer, sizeof buffer, NULL, flags);
    require_msg(size >= 0 || errno == ENOENT, "%s", shm_last_error());
    return size < 0 ? (struct versioned){NO_VERSION, 0} : version_in(key, buffer, (size_t)size);
}

struct shm_map_stats map_stats_of(shm_heap *heap, shm_ref map)
{
    struct shm_map_stats stats;
    require_ok(shm_map_stats(heap, map, &stats, sizeof stats));
    return stats;
}

uint64_t require_map_whole(shm_heap *heap, shm_ref map)
{
    uint64_t before = map_stats_of(heap, map).entries, keys = 0, bytes = 0, key;
    shm_map_iter *iter = shm_map_iter_new(heap, map);
    size_t size;
    for (const void *next; (next = shm_map_iter_next(iter, &size)); keys++) {
        require_eq(size, sizeof key);
        memcpy(&key, next, sizeof key);
        bytes += fetch_version(heap, map, key, SHM_MAP_PEEK).size;
    }
    require_eq(errno, ENOENT);
    shm_map_iter_free(iter);
    require_le(keys, before);
    require_le(map_stats_of(heap, map).entries, keys);
    return bytes;
}

uint64_t bytes_in_parts(shm_heap *heap)
{
    uint64_t bytes = 0;
    for (uint32_t id = 1; id < heap_span_count(&heap->heap); id++) {
        struct span_view view;
        if (mspan_snapshot(&heap->heap, id, &view) && view.kind != SPAN_REGION)
            for (uint32_t index = 0; index < view.nelems; index++)
                bytes += slot_is_map_part(view.slots[index]) ? view.elemsize : 0;
    }
    return bytes;
}

static enum map_result leave_out_object(struct map *map, const struct map_place *place,
                                        const struct map_item *item, void *bytes)
{
    (void)map, (void)place;
    *(uint64_t *)bytes -= item->ref_bytes;
    return MAP_DONE;
}

uint64_t bytes_linked(shm_heap *heap, shm_ref map)
{
    uint64_t bytes = map_stats_of(heap, map).bytes;
    struct map view;
    struct map_place place;
    require(map_find(&heap->heap, map, &view));
    for (uint32_t path = 0; path < MAP_PATHS; path = place_end(&place)) {
        require(map_descend(&view, path, &place));
        map_visit(&view, &place, leave_out_object, &bytes);
    }
    return bytes;
}

/* Maps, as the marker and the reaper see them. */
#include "heap/map/map_kind.h"

#include "heap/map/trie.h"

_Static_assert((int)MAP_MOST_CELLS <= BATCH_REFERENCES, "a segment fits a batch");

static enum map_result list_reference(struct map *map, const struct map_place *place,
                                      const struct map_item *item, void *context)
{
    struct reference_batch *batch = context;
    (void)map, (void)place;
    if (item->ref)
        batch->refs[batch->count++] = item->ref;
    return MAP_DONE;
}

/* A batch is the segment that a path leads to. The marker walks the map as any reader does. */
static void list_references(struct heap *heap, uint64_t ref, uint64_t path,
                            struct reference_batch *batch)
{
    struct map map;
    struct map_place place;
    if (!map_find(heap, ref, &map) || !(atomic_load(&map.header->flags_used) & MAP_REFERS))
        return;
    do {
        batch->count = 0;
        if (!map_descend(&map, (uint32_t)path, &place))
            return;
    } while (map_visit(&map, &place, list_reference, batch) == MAP_STALE);
    batch->next = place_end(&place) % MAP_PATHS;
}

/* A thread that died with a pin may have left parts of a map unlinked. Another part can be passed
 * to it until the pin is gone. */
static void drop_pin(struct heap *heap, uint32_t thread)
{
    if (!atomic_load(&heap->header->maps.in_use))
        return;
    for (uint64_t pin = atomic_load(heap_map_pin(heap, thread)); pin;) {
        /* It may have passed a part on, and died before it counted that. */
        atomic_fetch_add(&heap->header->maps.parts_passed, 1);
        atomic_fetch_add(&heap->header->maps.audits_wanted, 1);
        atomic_store(&heap->header->gc.dropped, DROPS_NEW);
        if (atomic_compare_exchange_strong(heap_map_pin(heap, thread), &pin, 0))
            return;
    }
}

const struct kind map_kind = {
    .list_references = list_references,
    .on_thread_end = drop_pin,
};

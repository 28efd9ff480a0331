/* The references in a map's values. */
#include "broker/gc/map_references.h"

#include "map/walk.h"

static enum map_result list_reference(struct map *map, const struct map_place *place,
                                      const struct map_item *item, void *context)
{
    struct map_references *found = context;
    (void)map, (void)place;
    if (item->ref)
        found->refs[found->count++] = item->ref;
    return MAP_DONE;
}

void map_list_references(struct heap *heap, uint64_t map, uint32_t path,
                         struct map_references *found)
{
    struct map view;
    struct map_place place;
    found->count = 0;
    found->next_path = MAP_PATHS;
    if (!map_find(heap, map, &view) || !(atomic_load(&view.header->flags_used) & MAP_REFERS))
        return;
    do {
        found->count = 0;
        if (!map_descend(&view, path, &place))
            return;
    } while (map_visit(&view, &place, list_reference, found) == MAP_STALE);
    found->next_path = place_end(&place);
}

/* Getting whole spans back from a cache. */
#include "map/spans.h"

#include <string.h>

#include "heap/span/mcentral.h"
#include "map/pins.h"
#include "map/rebuild.h"
#include "map/swap.h"

static bool span_of(const struct map *map, shm_ref ref, struct span_view *view)
{
    uint32_t index;
    return mspan_at(map->heap, ref, view) && view->kind != SPAN_REGION &&
           slot_find(view, ref, &index);
}

/* Finds and pins the cell of whichever entry of this map is in a slot. */
static bool find_cell(struct map *map, const struct span_view *view, uint32_t index,
                      struct map_place *place, struct map_item *item)
{
    shm_ref ref = slot_start(view, index);
    if (!slot_is_map_part(load_acquire(&view->slots[index])) || !mspan_unchanged(view))
        return false;
    struct map_part part = part_read(map->heap, ref);
    struct map_key key = {.path = part.path, .fingerprint = part.fingerprint, .entry = ref};
    return part.map == map->ref && map_lookup(map, &key, place, item) == MAP_DONE &&
           map_pin(map, place);
}

static bool is_sparse(const struct span_view *view)
{
    return 3 * slots_count_free(view->slots, view->nelems) > view->nelems;
}

/* False if there is no room for the copy. */
static bool move(struct map *map, struct map_place *place, const struct map_item *item)
{
    const size_t skipped = sizeof(struct map_part);
    uint64_t size = map_entry_bytes(item->flags, item->key_size, item->size);
    struct map_part start = {.path = item->path,
                             .fingerprint = cell_fingerprint(item->cell),
                             .kind = MAP_ENTRY,
                             .flags = item->flags};
    struct map_item copy = *item;
    copy.cell = item->cell & ~(MAP_CELL_VERSIONS | MAP_CELL_READ | (MAP_CELL_FROZEN - 1));
    copy.entry = part_make(map, size, start);
    if (!copy.entry)
        return false;
    /* If the entry is freed during the copy, the swap fails. Its slot may even be the copy's. */
    char *base = map->heap->base;
    memmove(base + copy.entry + skipped, base + item->entry + skipped, size - skipped);
    if (!map_swap(map, place, item, &copy))
        part_free(map, copy.entry);
    return true;
}

void map_compact_span(struct map *map, shm_ref freed)
{
    struct span_view view;
    if (!span_of(map, freed, &view) || view.kind != SPAN_SMALL || view.owner || !is_sparse(&view))
        return;
    /* Copies fill the holes of other spans. This one may be taken for that too, and then stays. */
    for (uint32_t index = 0; index < view.nelems && !load_relaxed(&view.span->owner); index++) {
        struct map_place place;
        struct map_item item;
        if (find_cell(map, &view, index, &place, &item) && item_can_be_replaced(&place, &item) &&
            !move(map, &place, &item))
            return;
    }
    mcentral_tidy(map->heap, &view);
}

/* Evicting a value with a reference could cost far more than the span that it frees. */
static bool can_be_emptied(const struct map *map, const struct span_view *view, shm_ref replaced)
{
    if (view->owner != 0 && view->owner != map->thread)
        return false;
    for (uint32_t index = 0; index < view->nelems; index++) {
        shm_ref ref = slot_start(view, index);
        uint8_t slot = load_acquire(&view->slots[index]);
        if (slot == SLOT_FREE)
            continue;
        if (!slot_is_map_part(slot) || ref == replaced || !mspan_unchanged(view))
            return false;
        struct map_part part = part_read(map->heap, ref);
        if (part.map != map->ref || part.flags & MAP_REFERS)
            return false;
    }
    return true;
}

bool map_evict_span(struct map *map, shm_ref entry, shm_ref replaced)
{
    struct span_view view;
    uint64_t evicted = 0;
    if (!span_of(map, entry, &view) || !can_be_emptied(map, &view, replaced))
        return false;
    for (uint32_t index = 0; index < view.nelems; index++) {
        struct map_place place;
        struct map_item item;
        if (find_cell(map, &view, index, &place, &item) && map_swap(map, &place, &item, NULL)) {
            evicted++;
            map_tidy(map, &place);
        }
    }
    atomic_fetch_add(&map_stripe(map)->evictions, evicted);
    return evicted > 0;
}

/* Reading a map. */
#include "heap/map/trie.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "heap/base/heap_clock.h"
#include "os/clock.h"
#include "os/error.h"

enum { USUAL_PROBE = 4 }; /* cells */

static unsigned header_span_class(void)
{
    return span_class_of(size_class_of(sizeof(struct map_header)), SCAN);
}

__attribute__((flatten)) bool map_find(struct heap *heap, shm_ref ref, struct map *map)
{
    struct object object;
    if (object_find_live(heap, ref, &object) != SHM_LIFETIME_COLLECTED ||
        !(object.state & SLOT_MAP) || object.size != sizeof(struct map_header))
        return false;
    *map = (struct map){.heap = heap, .header = (void *)(heap->base + ref), .ref = ref};
    return true;
}

uint64_t maps_in_span(const struct heap *heap, uint32_t id, struct span_view *view)
{
    if (id >= heap_span_count(heap) ||
        racy_load(&heap->spans[id].span_class) != header_span_class() ||
        !mspan_snapshot(heap, id, view) || view->kind != SPAN_SMALL ||
        view->span_class != header_span_class())
        return 0;
    uint64_t maps = slots_matching(view->slots, SLOT_MAP, SLOT_MAP) &
                    ~slots_coloured_word(view->slots, 0, 0) & slots_word_mask(0, view->nelems);
    return mspan_unchanged(view) ? maps : 0;
}

enum map_result map_damaged(const struct map *map)
{
    heap_damaged(map->heap, "a map has been overwritten");
    error_set(EUCLEAN, "map %#" PRIx64 " has been overwritten; `shmstat --check` says where",
              map->ref);
    return MAP_FAILED;
}

static inline bool is_in_heap(const struct map *map, shm_ref ref, uint64_t bytes)
{
    return ref >= OBJECTS_OFFSET &&
           ref + bytes <= pagealloc_opened(&map->heap->objects) * PAGE_BYTES;
}

static ALWAYS_INLINE bool descend(const struct map *map, uint32_t path, struct map_place *place)
{
    place->half_turns = &map->header->half_turns;
    place->half_turns_seen = load_acquire(place->half_turns);
    _Atomic uint64_t *link = &map->header->root;
    uint64_t seen = load_acquire(link); /* pairs with the commit in map_rebuild */
    unsigned depth = 0;
    for (; link_shape(seen) == SHAPE_NODE; depth++) {
        if (unlikely(depth == MAP_MAX_DEPTH ||
                     !is_in_heap(map, link_ref(seen), sizeof(struct map_node))))
            return false;
        place->nodes[depth] = (void *)(map->heap->base + link_ref(seen));
        link = &place->nodes[depth]->links[map_digit(path, depth)];
        seen = load_acquire(link);
    }
    unsigned shape = link_shape(seen);
    place->link = link;
    place->seen = seen;
    place->path = path;
    place->depth = depth;
    place->segment = shape == SHAPE_NONE ? NULL : (void *)(map->heap->base + link_ref(seen));
    place->cells = shape == SHAPE_NONE ? 0 : shape_cells(shape);
    return shape == SHAPE_NONE || is_in_heap(map, link_ref(seen), shape_bytes(shape));
}

bool map_descend(const struct map *map, uint32_t path, struct map_place *place)
{
    if (likely(descend(map, path, place)))
        return true;
    map_damaged(map);
    return false;
}

static ALWAYS_INLINE bool parse(const struct map *map, uint64_t cell, struct map_item *item)
{
    shm_ref ref = cell_ref(cell);
    if (unlikely(!is_in_heap(map, ref, MAP_LEAST_ENTRY)))
        return false;
    const struct map_entry *entry = (const void *)(map->heap->base + ref);
    item->cell = cell;
    item->entry = ref;
    item->path = racy_load(&entry->part.path) % MAP_PATHS;
    item->flags = racy_load(&entry->part.flags);
    item->size = racy_load(&entry->size);
    item->key_size = racy_load(&entry->key_size);
    item->generation = racy_load(&entry->generation);
    if (unlikely(racy_load(&entry->part.map) != map->ref ||
                 !is_in_heap(map, ref, map_entry_bytes(item->flags, item->key_size, item->size))))
        return false;
    const uint64_t *word = entry->words;
    item->expires = item->flags & MAP_EXPIRES ? racy_load(word++) : 0;
    item->ref = item->flags & MAP_REFERS ? racy_load(word++) : 0;
    item->ref_bytes = item->flags & MAP_REFERS ? racy_load(word++) : 0;
    item->key = (const char *)word;
    return true;
}

bool item_parse(const struct map *map, uint64_t cell, struct map_item *item)
{
    return parse(map, cell, item);
}

enum map_result map_read(const struct map *map, const struct map_place *place, uint32_t index,
                         struct map_item *item)
{
    for (;;) { /* again only when another thread has changed the cell */
        uint64_t cell = load_acquire(&place->segment->cells[index]);
        item->cell = cell;
        item->index = index;
        item->entry = 0;
        if (!place_is_current(place))
            return MAP_STALE;
        if (!cell_ref(cell) || index == link_removed(place->seen))
            return MAP_ABSENT;
        bool sound = parse(map, cell, item);
        if (item_is_current(place, item))
            return sound ? MAP_DONE : map_damaged(map);
    }
}

/* Says whether a cell that has the key's fingerprint is the key's. */
static ALWAYS_INLINE enum map_result compare(const struct map *map, const struct map_key *key,
                                             const struct map_place *place, struct map_item *item)
{
    if (unlikely(!place_is_current(place))) /* The cell may be anything, and lead into a hole. */
        return MAP_STALE;
    if (unlikely(item->index == link_removed(place->seen)))
        return MAP_ABSENT;
    /* The key and a short value are fetched along with the fields. */
    const char *entry = map->heap->base + cell_ref(item->cell);
    __builtin_prefetch(entry + CACHE_LINE);
    if (!map->will_write)
        __builtin_prefetch(entry + 2 * CACHE_LINE);
    bool sound = parse(map, item->cell, item);
    bool same = sound && (key->entry ? item->entry == key->entry
                                     : item->key_size == key->size &&
                                           memcmp(item->key, key->bytes, key->size) == 0);
    if (unlikely(!item_is_current(place, item)))
        return MAP_STALE;
    return likely(same) ? MAP_DONE : sound ? MAP_ABSENT : map_damaged(map);
}

static ALWAYS_INLINE enum map_result probe(const struct map *map, const struct map_key *key,
                                           const struct map_place *place, struct map_item *item)
{
    uint32_t index = fingerprint_home(key->fingerprint, place->cells);
    uint32_t left = place->cells;
    uint64_t cell = 0;
    /* A writer needs the segment's counts too, and a probe often runs on into the next line. */
    if (map->will_write && place->segment)
        prefetch_for_write(place->segment);
    if (place->segment)
        __builtin_prefetch(&place->segment->cells[min_u32(index + USUAL_PROBE, left - 1)]);
    for (; left > 0; left--, index = index + 1 == place->cells ? 0 : index + 1) {
        cell = load_acquire(&place->segment->cells[index]); /* pairs with the commit in map_swap */
        if (cell_fingerprint(cell) == key->fingerprint && cell_ref(cell)) {
            item->cell = cell;
            item->index = index;
            enum map_result result = compare(map, key, place, item);
            if (likely(result != MAP_ABSENT))
                return result;
        } else if (cell_is_empty(cell)) {
            break;
        }
    }
    *item = (struct map_item){.cell = cell, .index = left > 0 ? index : place->cells};
    return place_is_current(place) ? MAP_ABSENT : MAP_STALE;
}

enum map_result map_lookup(const struct map *map, const struct map_key *key,
                           struct map_place *place, struct map_item *item)
{
    enum map_result result;
    do
        result = likely(descend(map, key->path, place)) ? probe(map, key, place, item)
                                                        : map_damaged(map);
    while (unlikely(result == MAP_STALE));
    return result;
}

void place_prefetch(const struct map *map, const struct map_place *place)
{
    for (uint32_t index = 0; index < place->cells; index++)
        __builtin_prefetch(map->heap->base + cell_ref(load_relaxed(&place->segment->cells[index])));
}

/* Reading the heap's clock takes a system call. It moves only at the kernel's tick, as does the
 * coarse wall clock, which takes none. So a thread reads it again only when that has changed. */
uint64_t map_now(struct map *map)
{
    static _Thread_local struct {
        uint64_t heap, wall, now;
    } latest;
    if (map->now)
        return map->now;
    uint64_t wall = clock_wall(), heap = map->heap->header->identity.id;
    if (wall != latest.wall || heap != latest.heap) {
        latest.heap = heap;
        latest.wall = wall;
        latest.now = heap_clock_now(map->heap);
    }
    return map->now = latest.now;
}

enum map_result map_visit(struct map *map, const struct map_place *place, map_visitor visit,
                          void *context)
{
    place_prefetch(map, place);
    for (uint32_t index = 0; index < place->cells; index++) {
        struct map_item item;
        enum map_result result;
        do {
            result = map_read(map, place, index, &item);
            if (result == MAP_DONE)
                result = visit(map, place, &item, context);
        } while (result == MAP_STALE && place_is_current(place));
        if (result != MAP_DONE && result != MAP_ABSENT)
            return result;
    }
    return MAP_DONE;
}

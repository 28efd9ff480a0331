/* Reading a map, with no lock and no write.
 *
 * A segment or an entry may be freed and reused while it is being read. So a reader keeps within
 * the heap whatever it finds, and trusts what it has read only if the link and the cell that led
 * there are unchanged afterwards. A part is freed only after one of those has changed. */
#ifndef SHM_HEAP_MAP_TRIE_H
#define SHM_HEAP_MAP_TRIE_H

#include "heap/map/key.h"
#include "heap/span/object.h"

/* One call's private view of a map. */
struct map {
    struct heap *heap;
    struct map_header *header;
    shm_ref ref;
    uint64_t now; /* by the heap's clock, or 0 until it is needed */

    /* The rest are for a caller that writes. */
    struct mcache *cache; /* NULL in the broker, which frees parts but makes none */
    uint32_t thread;
    bool will_write;
    uint64_t pin;      /* what the thread has published */
    uint32_t own_path; /* of the call's key */
    shm_ref incoming;  /* the reference that the call is storing, which stays in a hazard */
    size_t wanted;     /* the size of the part for which there was no room */
};

enum map_result {
    MAP_DONE,
    MAP_ABSENT,
    MAP_STALE,   /* another thread has changed what was read, so read it again */
    MAP_NO_ROOM, /* no error is set */
    MAP_FAILED,  /* the error is set */
};

/* The end of a path: a link that leads to a segment or to nothing. */
struct map_place {
    _Atomic uint64_t *link;
    uint64_t seen; /* the link's value */
    _Atomic uint32_t *half_turns;
    uint32_t half_turns_seen; /* before the link was */
    struct map_segment *segment;
    uint32_t cells; /* 0 if there is no segment */
    uint32_t path;
    unsigned depth;
    struct map_node *nodes[MAP_MAX_DEPTH]; /* those above it, from the root down */
};

/* A cell as it was read, and a copy of its entry's fields. */
struct map_item {
    uint64_t cell;
    uint32_t index;
    shm_ref entry; /* if it is 0, the rest mean nothing */
    uint32_t path, size;
    uint16_t key_size, generation;
    uint8_t flags;
    uint64_t expires;
    shm_ref ref;
    uint64_t ref_bytes;
    const char *key; /* in the heap. The value follows it. */
};

/* False unless `ref` is a live map. It sets no error. */
bool map_find(struct heap *heap, shm_ref ref, struct map *map);

/* Bit i of the result is set if slot i of this span has a map, which may be garbage. */
uint64_t maps_in_span(const struct heap *heap, uint32_t id, struct span_view *view);

/* Reports damage, and sets EUCLEAN. */
__attribute__((cold)) enum map_result map_damaged(const struct map *map);

/* False if the map is damaged. */
bool map_descend(const struct map *map, uint32_t path, struct map_place *place);

/* The first path after those that lead to `place`. It is MAP_PATHS after the last. */
static inline uint32_t place_end(const struct map_place *place)
{
    return (place->path | (map_paths_at(place->depth) - 1)) + 1;
}

/* It is sequentially consistent, and so also follows a pin or a hazard that has just been set. */
static inline bool place_is_current(const struct map_place *place)
{
    return atomic_load(place->link) == place->seen &&
           load_relaxed(place->half_turns) == place->half_turns_seen;
}

/* Changes the link of a pinned place. False if another thread has changed it first. */
static inline bool place_swap_link(const struct map_place *place, uint64_t link)
{
    uint64_t seen = place->seen;
    if (unlikely(link_ends_half_turn(link)))
        atomic_fetch_add(place->half_turns, 1);
    return atomic_compare_exchange_strong(place->link, &seen, link);
}

/* True if the entry has been linked ever since its cell was read. */
static inline bool item_is_current(const struct map_place *place, const struct map_item *item)
{
#ifndef SHM_UNDER_TSAN
    atomic_thread_fence(memory_order_acquire); /* The key and the value are read by plain loads. */
#endif
    uint64_t cell = atomic_load(&place->segment->cells[item->index]);
    return ((cell ^ item->cell) & ~MAP_CELL_FLAGS) == 0 && place_is_current(place);
}

/* Copies the fields of the entry that a cell names. False if they cannot be an entry's. */
bool item_parse(const struct map *map, uint64_t cell, struct map_item *item);

/* Reads one cell. MAP_STALE means that the link has changed. */
enum map_result map_read(const struct map *map, const struct map_place *place, uint32_t index,
                         struct map_item *item);

/* Finds a key's entry, which may be dead. After MAP_ABSENT the item is the empty cell where the key
 * belongs, or has the index place->cells if there is none. */
enum map_result map_lookup(const struct map *map, const struct map_key *key,
                           struct map_place *place, struct map_item *item);

/* Starts to fetch all of a segment's entries. */
void place_prefetch(const struct map *map, const struct map_place *place);

/* It is given each entry, dead or not. It returns MAP_DONE, or a result that ends the visit. */
typedef enum map_result (*map_visitor)(struct map *map, const struct map_place *place,
                                       const struct map_item *item, void *context);

/* Visits the entries of one segment. After MAP_STALE the caller starts that path again. */
enum map_result map_visit(struct map *map, const struct map_place *place, map_visitor visit,
                          void *context);

uint64_t map_now(struct map *map);

static inline bool item_is_cleared(const struct map *map, const struct map_item *item)
{
    return item->generation != (uint16_t)atomic_load(&map->header->generation);
}

static inline bool item_is_dead(struct map *map, const struct map_item *item)
{
    return item_is_cleared(map, item) || (item->expires && item->expires <= map_now(map));
}

/* False if none of a segment's entries has expired. */
static inline bool segment_is_due(struct map *map, const struct map_segment *segment)
{
    uint64_t earliest = atomic_load(&segment->earliest);
    return earliest < ~MAP_EARLIEST_STAMP && (earliest & ~MAP_EARLIEST_STAMP) <= map_now(map);
}

/* The size of the slot that the heap gives a part. */
static inline uint64_t slot_bytes_for(uint64_t size)
{
    return size > MAX_SMALL_SIZE ? round_up(size, PAGE_BYTES)
                                 : size_classes[size_class_of(size)].size;
}

static inline uint64_t item_slot_bytes(const struct map_item *item)
{
    return slot_bytes_for(map_entry_bytes(item->flags, item->key_size, item->size));
}

/* What an entry counts for. It is 0 for an item that has none. */
static inline uint64_t item_bytes(const struct map_item *item)
{
    return item->entry ? item_slot_bytes(item) + item->ref_bytes : 0;
}

/* A thread's pin on part of a map. Neighbouring threads' pins lie on different cache lines. */
static inline _Atomic uint64_t *heap_map_pin(const struct heap *heap, uint32_t thread)
{
    enum { PER_LINE = CACHE_LINE / sizeof(uint64_t), LINES = THREAD_SLOTS / PER_LINE };
    _Atomic uint64_t *pins = (void *)(heap->base + MAP_PINS_OFFSET);
    return &pins[thread % LINES * PER_LINE + thread / LINES];
}

static inline struct thread *map_thread(const struct map *map)
{
    return &map->heap->threads[map->thread];
}

static inline struct map_stripe *map_stripe(const struct map *map)
{
    return &map->header->stripes[map->thread % MAP_STRIPES];
}

#endif

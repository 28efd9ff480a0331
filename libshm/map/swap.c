/* Changing one cell. */
#include "map/swap.h"

#include "heap/reach/barrier.h"
#include "map/pins.h"

/* The write barrier for the references in values. False if the old entry has gone. */
static bool protect_references(struct map *map, const struct map_place *place,
                               const struct map_item *old, shm_ref added)
{
    shm_ref removed = old->entry ? old->ref : 0;
    hazards_set(map_thread(map), removed, map->incoming);
    if (removed && !item_is_current(place, old))
        return false;
    gc_write_barrier(map->heap, removed, added);
    return true;
}

static void note_expiry(struct map_segment *segment, uint64_t expires)
{
    uint64_t seen = atomic_load(&segment->earliest);
    while (!atomic_compare_exchange_weak(&segment->earliest, &seen,
                                         (min_u64(seen, expires) & ~MAP_EARLIEST_STAMP) |
                                             ((seen + 1) & MAP_EARLIEST_STAMP))) {
    }
}

/* A frozen cell may have been copied already, so its entry is removed by naming it in the link.
 * That also defeats every rebuild that is under way. Finishing the rebuild first would need memory,
 * which a full heap lacks. The link names one cell, so its predecessor becomes a tombstone first.
 */
static bool remove_frozen(struct map_place *place, uint32_t index)
{
    uint64_t seen = place->seen;
    uint64_t link = link_after(seen, link_ref(seen), link_shape(seen)) |
                    (uint64_t)(index + 1) << MAP_LINK_REMOVED_SHIFT;
    if (link_removed(seen) < place->cells)
        atomic_store(&place->segment->cells[link_removed(seen)], MAP_TOMBSTONE);
    /* Commit point. */
    if (!place_swap_link(place, link))
        return false;
    place->seen = link;
    return true;
}

static bool commit(struct map_place *place, const struct map_item *old,
                   const struct map_item *fresh)
{
    uint64_t seen = old->cell, cell = MAP_TOMBSTONE;
    if (unlikely(seen & MAP_CELL_FROZEN))
        return remove_frozen(place, old->index);
    if (fresh)
        cell = fresh->cell | fresh->entry / MAP_ENTRY_ALIGN |
               ((seen + MAP_CELL_VERSION) & MAP_CELL_VERSIONS);
    /* Commit point. If the process is killed before it, the audit frees the new entry, and after
     * it the old one. Pairs with the acquire of whoever reads the cell. */
    return atomic_compare_exchange_strong(&place->segment->cells[old->index], &seen, cell);
}

void tally_join(const struct map_place *place, struct map_change *change)
{
    *change = (struct map_change){0};
    atomic_fetch_add(&place->segment->tally, MAP_TALLY_WRITER);
}

void tally_leave(const struct map_place *place, const struct map_change *change)
{
    if (change->bytes != 0)
        atomic_fetch_add(&place->segment->bytes, change->bytes);
    atomic_fetch_add(&place->segment->tally, change->tally - MAP_TALLY_WRITER);
}

static ALWAYS_INLINE bool swap_and_note(struct map *map, struct map_place *place,
                                        const struct map_item *old, const struct map_item *fresh,
                                        struct map_change *change)
{
    shm_ref added = fresh ? fresh->ref : 0;
    bool drops = old->entry && old->ref;
    if ((unlikely(added || drops) && !protect_references(map, place, old, added)) ||
        !commit(place, old, fresh))
        return false;
    change->bytes += (int64_t)((fresh ? item_bytes(fresh) : 0) - item_bytes(old));
    change->tally += !old->entry ? MAP_TALLY_USED + MAP_TALLY_ENTRY : fresh ? 0 : -MAP_TALLY_ENTRY;
    if (drops)
        gc_note_drop(map->heap);
    if (old->entry)
        (unlikely(old->cell & MAP_CELL_READ) ? part_free_or_pass : part_free)(map, old->entry);
    return true;
}

bool map_swap(struct map *map, struct map_place *place, const struct map_item *old,
              const struct map_item *fresh)
{
    struct map_change change = {0};
    bool is_counted = !fresh || fresh->expires || item_bytes(fresh) != item_bytes(old);
    if (is_counted)
        tally_join(place, &change);
    if (fresh && fresh->expires)
        note_expiry(place->segment, fresh->expires);
    bool done = swap_and_note(map, place, old, fresh, &change);
    if (is_counted)
        tally_leave(place, &change);
    return done;
}

bool map_remove_among_others(struct map *map, struct map_place *place, const struct map_item *old,
                             struct map_change *change)
{
    return swap_and_note(map, place, old, NULL, change);
}

void map_leave(struct map *map)
{
    map_unpin(map);
    hazards_clear(map_thread(map));
}

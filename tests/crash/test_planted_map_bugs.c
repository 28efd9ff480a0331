/* The harness catches bugs in maps. The linker puts each one between two of the library's files, in
 * this program only, and none of them does harm unless a process is killed or stopped. */
#include "broker/kinds/map_audit.h"
#include "map/parts.h"
#include "map/rebuild.h"
#include "map/swap.h"
#include "map/walk.h"
#include "tests/crash/planted.h"

enum bug {
    REMOVED_BEFORE_REPLACED,
    DEATHS_NOT_AUDITED,
    DEAD_WRITERS_COUNTS_TRUSTED,
    /* Only a stop shows the rest. */
    READS_NOT_CHECKED,
    AUDIT_IGNORES_PINS,
    CELLS_HAVE_NO_VERSION,
    CLEAR_DOES_NOT_FREEZE,
    NO_BUG
};

static const char *const scenarios[] = {
    [REMOVED_BEFORE_REPLACED] = "map: replace a value",
    [DEATHS_NOT_AUDITED] = "map: set a new key",
    [DEAD_WRITERS_COUNTS_TRUSTED] = "map: remove a key",
    [READS_NOT_CHECKED] = "map: get",
    [AUDIT_IGNORES_PINS] = "map: set a new key",
    [CELLS_HAVE_NO_VERSION] = "map: increment",
    [CLEAR_DOES_NOT_FREEZE] = "map: set while another clears",
};

enum { MOST_THREADS = 4 };

WRAP(map_swap);
WRAP(map_audit_step);
WRAP(map_count);
WRAP(map_lookup);
WRAP(map_tidy);
WRAP(segment_freeze);

bool __wrap_map_swap(struct map *map, struct map_place *place, const struct map_item *old,
                     const struct map_item *fresh)
{
    if (bug == REMOVED_BEFORE_REPLACED && old->entry && fresh) {
        __real_map_swap(map, place, old, NULL);
        return false;
    }
    if (bug != CELLS_HAVE_NO_VERSION || !fresh)
        return __real_map_swap(map, place, old, fresh);
    bool done = __real_map_swap(map, place, old, fresh);
    if (done)
        place->segment->cells[old->index] &= ~MAP_CELL_VERSIONS;
    return done;
}

bool __wrap_map_audit_step(struct map_audit *audit, struct heap *heap)
{
    if (bug == DEATHS_NOT_AUDITED)
        heap->header->maps.audits_done = heap->header->maps.audits_wanted;
    uint64_t pins[MOST_THREADS] = {0};
    for (uint32_t thread = 0; bug == AUDIT_IGNORES_PINS && thread < COUNT_OF(pins); thread++)
        pins[thread] = atomic_exchange(heap_map_pin(heap, thread), 0);
    bool is_over = __real_map_audit_step(audit, heap);
    for (uint32_t thread = 0; bug == AUDIT_IGNORES_PINS && thread < COUNT_OF(pins); thread++)
        *heap_map_pin(heap, thread) = pins[thread];
    return is_over;
}

bool __wrap_map_count(struct map *map, struct shm_map_stats *stats)
{
    struct map_place place;
    if (bug == DEAD_WRITERS_COUNTS_TRUSTED && map_descend(map, 0, &place) && place.segment)
        place.segment->tally &= -MAP_TALLY_USED;
    return __real_map_count(map, stats);
}

/* The survivor's thread has the first slot. */
static bool is_victim(const struct map *map)
{
    return map->thread > 1;
}

/* The reader is given private copies of the link and the cells, which never change. */
enum map_result __wrap_map_lookup(const struct map *map, const struct map_key *key,
                                  struct map_place *place, struct map_item *item)
{
    static _Atomic uint64_t link;
    static _Alignas(CACHE_LINE) char segment[CACHE_LINE << SHAPE_LARGEST];
    enum map_result result = __real_map_lookup(map, key, place, item);
    if (bug == READS_NOT_CHECKED && is_victim(map) && result == MAP_DONE) {
        link = place->seen;
        place->link = &link;
        place->segment = (void *)segment;
        place->segment->cells[item->index] = item->cell;
    }
    return result;
}

void __wrap_segment_freeze(const struct map_place *place)
{
    if (bug != CLEAR_DOES_NOT_FREEZE)
        __real_segment_freeze(place);
}

/* An emptied segment is usually dropped, which would hide that bug. */
void __wrap_map_tidy(struct map *map, struct map_place *place)
{
    if (bug != CLEAR_DOES_NOT_FREEZE)
        __real_map_tidy(map, place);
}

static enum catching catching(int which)
{
    return which >= READS_NOT_CHECKED ? BY_A_STOP : BY_A_KILL;
}

int main(int argc, char **argv)
{
    return planted_main(argc, argv,
                        (struct planting){"planted map bugs", scenarios, catching, NO_BUG});
}

/* Drops the dead entries of maps that no one writes to. */
#include "broker/kinds/map_sweeper.h"

#include "heap/base/clients.h"
#include "map/swap.h"
#include "os/clock.h"

/* A round is fruitful if it drops an entry for every few spans, segments and entries that it reads.
 * Any other is followed by a long rest, in which more entries fall due for the same reading. The
 * rests lengthen by steps, because a few dead entries may be the first of a great many. */
enum { WORK_PER_DROP = 4, REST_GROWTH = 4 };
static const struct rest fruitful_rest = {20, 500 * MILLISECOND, NEVER};
static const struct rest idle_rest = {IDLE_REST_FACTOR, 0, 10 * SECOND};

enum { STEP_WORK = 16384 }; /* spans, segments and entries */

/* A dead map that a stopped sweeper has yet to free has no root, so the root is read first. */
static bool open_map(struct heap *heap, shm_ref ref, struct map *map)
{
    const struct map_header *header = (const void *)(heap->base + ref);
    if (atomic_load(&header->root) == 0 || !map_find(heap, ref, map))
        return false;
    map->thread = BROKER_THREAD;
    return !map_is_swept(map) || atomic_load(&header->flags_used) & MAP_EXPIRES;
}

/* Goes on with one map, and adds to `work`. True once it is done. */
static bool sweep_map(struct map_sweeper *sweeper, struct map *map, uint64_t *work)
{
    struct map_sweep *sweep = &sweeper->sweep;
    if (sweep->path == 0) {
        sweeper->generation = atomic_load(&map->header->generation);
        sweep->reason = sweeper->generation == atomic_load(&map->header->swept_generation)
                            ? FOR_EXPIRY
                            : FOR_CLEARING;
    }
    bool is_sound = true;
    while (is_sound && sweep->path < MAP_PATHS && *work < STEP_WORK) {
        sweep->examined = 0;
        is_sound = map_sweep_segment(map, sweep);
        *work += 1 + sweep->examined;
    }
    map_leave(map);
    if (sweep->path == MAP_PATHS && sweep->reason == FOR_CLEARING &&
        sweeper->generation == atomic_load(&map->header->generation))
        map_note_swept(map, sweeper->generation);
    return !is_sound || sweep->path == MAP_PATHS;
}

/* Adds to `work`. True once the round is over. */
static bool go_on(struct map_sweeper *sweeper, struct heap *heap, uint64_t *work)
{
    for (; sweeper->span < heap_span_count(heap); ++*work) {
        struct span_view view;
        struct map map;
        if (*work >= STEP_WORK)
            return false;
        uint64_t maps = maps_in_span(heap, sweeper->span, &view) >> sweeper->slot;
        if (maps & 1 && open_map(heap, view.start + sweeper->slot * view.elemsize, &map) &&
            !sweep_map(sweeper, &map, work))
            return false;
        sweeper->sweep.path = 0;
        sweeper->slot = maps > 1 ? sweeper->slot + 1 : 0;
        sweeper->span += sweeper->slot == 0;
    }
    return true;
}

static uint64_t rest_after_round(const struct map_sweeper *sweeper)
{
    uint64_t least = rest_after(fruitful_rest, sweeper->busy_ns);
    bool is_fruitful = sweeper->sweep.dropped >= sweeper->work / WORK_PER_DROP;
    uint64_t idle =
        min_u64(rest_after(idle_rest, sweeper->busy_ns), REST_GROWTH * sweeper->rest_ns);
    return is_fruitful ? least : max_u64(least, idle);
}

enum step map_sweeper_step(struct map_sweeper *sweeper, struct heap *heap)
{
    if (!load_relaxed(&heap->header->maps.need_sweeping))
        return STEP_IDLE;
    if (clock_now() < sweeper->next_round)
        return STEP_IDLE;
    uint64_t began = busy_clock(), work = 0;
    bool is_over = go_on(sweeper, heap, &work);
    sweeper->work += work;
    sweeper->busy_ns += busy_clock() - began;
    if (!is_over)
        return STEP_WORKED;
    uint64_t rest_ns = rest_after_round(sweeper);
    *sweeper = (struct map_sweeper){.next_round = clock_now() + rest_ns, .rest_ns = rest_ns};
    return STEP_IDLE;
}

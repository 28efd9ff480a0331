/* Planted bugs. The linker puts each one between two files of the hooked library or broker, and the
 * board says which is switched on. rules.mk reads the lines that begin with WRAP. */
#include "tests/victims/bugs.h"

#include "client/handle/holds.h"
#include "heap/mutex/mutex_end.h"
#include "heap/reach/barrier.h"
#include "heap/reach/holds.h"
#include "heap/span/mcentral.h"
#include "heap/span/object.h"
#include "map/parts.h"
#include "map/swap.h"
#include "tests/victims/interrupt.h"

#define WRAP(name) __typeof__(name) __real_##name, __wrap_##name

WRAP(mspan_discard);
WRAP(mutex_recover);
WRAP(mutex_cursor_next);
WRAP(part_find);
WRAP(holds_add);
WRAP(map_swap);
WRAP(gc_shade);

static _Thread_local bool is_recovering, is_swapping;
static _Thread_local uint64_t moved_hold;

/* The keeper has no board. */
static bool has(enum bug bug)
{
    return board && board->bug == (int)bug;
}

/* ---- Regions and mutexes ---- */

void __wrap_mspan_discard(struct heap *heap, uint32_t id)
{
    struct span_view view;
    if (!has(DEAD_CLIENTS_REGIONS_KEPT) || !mspan_snapshot(heap, id, &view) ||
        view.kind != SPAN_REGION || view.owner == heap->client)
        __real_mspan_discard(heap, id);
}

/* Only the reaper drops the saved bytes. */
void __wrap_mutex_recover(const struct mutex_ender *ender, enum saved_bytes saved)
{
    struct mutex_log *log = mutex_record(ender->heap, ender->record);
    if (has(FREED_MUTEX_KEEPS_ITS_OBJECTS) && saved == DROP_SAVED)
        log->top = 0;
    is_recovering = true;
    __real_mutex_recover(ender, has(FREED_MUTEX_IS_UNDONE) ? RESTORE_SAVED : saved);
    is_recovering = false;
}

/* Makes whatever is there now pass for what the entry was written for. */
struct mutex_entry *__wrap_mutex_cursor_next(struct mutex_cursor *cursor, uint64_t *what)
{
    struct mutex_entry *entry = __real_mutex_cursor_next(cursor, what);
    if (!entry || !is_recovering)
        return entry;
    shm_ref ref = mutex_what_offset(*what);
    struct object object;
    if (has(UNDO_WRITES_TO_ENDED_REGION) && mutex_what_size(*what) > 0 &&
        object_find(cursor->heap, ref, &object) == SHM_LIFETIME_REGION) {
        entry->span = object.view.id;
        entry->life = object.view.life;
    }
    if (has(TAG_OF_FREE_IGNORED) && mutex_what_kind(*what) == MUTEX_TAGGED &&
        object_find(cursor->heap, ref, &object) == SHM_LIFETIME_MANUAL &&
        object.state & SLOT_TAGGED)
        *(uint64_t *)(void *)(cursor->heap->base + ref) = mutex_tag(cursor->record);
    return entry;
}

/* ---- The audit of maps ---- */

/* The broker looks for a part only in the audit, to tell whether a pin is on a segment. */
bool __wrap_part_find(const struct heap *heap, shm_ref ref, struct part_slot *slot)
{
    return !(has(AUDIT_IGNORES_PINNED_SEGMENT) && own_role == BROKER) &&
           __real_part_find(heap, ref, slot);
}

/* ---- Barriers ---- */

int __wrap_holds_add(struct holds *holds, struct heap *heap, uint64_t cell)
{
    moved_hold = has(MOVED_HOLD_HAS_NO_BARRIER) ? hold_cell_ref(cell) : 0;
    return __real_holds_add(holds, heap, cell);
}

bool __wrap_map_swap(struct map *map, struct map_place *place, const struct map_item *old,
                     const struct map_item *fresh)
{
    is_swapping = true;
    bool done = __real_map_swap(map, place, old, fresh);
    is_swapping = false;
    return done;
}

void __wrap_gc_shade(struct heap *heap, uint64_t ref)
{
    if (ref != moved_hold && !(has(MAP_HAS_NO_BARRIER) && is_swapping))
        __real_gc_shade(heap, ref);
}

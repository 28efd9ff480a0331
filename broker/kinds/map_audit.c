/* The audit of maps.
 *
 * A part that is not linked may be lost, or a running thread may be about to link it or free it.
 * The auditor tells which without stopping anyone:
 *
 *   1. It marks the slot SLOT_SUSPECT. Freeing the part would erase that.
 *   2. No pin covers the part, so its maker has linked it, freed it or died.
 *   3. The part is not linked.
 *   4. No pin covers it, so whoever unlinked it has freed it or died.
 *   5. The mark is still there, so it is the same part, and no one else will free it. */
#include "broker/kinds/map_audit.h"

#include "heap/base/lock.h"
#include "heap/span/mcentral.h"
#include "map/parts.h"

enum {
    STEP_WORK = 16384, /* spans and parts */
    TRIES = 8,         /* for a part that a running thread's pin covers */
};

/* Up to 64 neighbouring slots of a span. */
struct suspects {
    struct heap *heap;
    const struct span_view *view;
    uint32_t first;
    uint64_t bits;
    struct map_part parts[SLOTS_PER_WORD];
};

#define EACH_BIT(i, bits)                                                                          \
    for (uint64_t rest = (bits), i; rest && ((i) = (unsigned)__builtin_ctzll(rest), true);         \
         rest &= rest - 1)

static shm_ref ref_of(const struct suspects *suspects, uint64_t i)
{
    return suspects->view->start + (suspects->first + i) * suspects->view->elemsize;
}

/* A damaged map is taken to lead to everything. */
static bool is_linked(const struct map *map, shm_ref ref, struct map_part part)
{
    struct map_key key = {.path = part.path, .fingerprint = part.fingerprint, .entry = ref};
    struct map_place place;
    struct map_item item;
    if (part.kind == MAP_ENTRY)
        return map_lookup(map, &key, &place, &item) != MAP_ABSENT;
    if (!map_descend(map, part.path, &place))
        return true;
    for (unsigned depth = 0; depth < place.depth; depth++)
        if (heap_offset_of(map->heap, place.nodes[depth]) == ref)
            return true;
    return place.segment && link_ref(place.seen) == ref;
}

/* Reads the suspects' parts, and keeps only those that no live map leads to. */
static void keep_unlinked(struct suspects *suspects, bool checks_links)
{
    struct map map = {0};
    bool is_live = false;
    EACH_BIT(i, suspects->bits)
    __builtin_prefetch(suspects->heap->base + ref_of(suspects, i));
    EACH_BIT(i, suspects->bits)
    {
        struct map_part part = suspects->parts[i] = part_read(suspects->heap, ref_of(suspects, i));
        if (!is_live || part.map != map.ref)
            is_live = map_find(suspects->heap, part.map, &map) &&
                      !object_is_white(suspects->heap, part.map);
        if (is_live && (!checks_links || is_linked(&map, ref_of(suspects, i), part)))
            suspects->bits &= ~((uint64_t)1 << i);
    }
}

static uint64_t covered_by(const struct suspects *suspects, uint64_t pin)
{
    struct part_slot slot;
    struct map_part pinned = {0};
    uint64_t covered = 0;
    if (part_find(suspects->heap, pin_ref(pin), &slot))
        pinned = part_read(suspects->heap, pin_ref(pin));
    bool is_segment = pinned.kind == MAP_SEGMENT && pinned.depth <= MAP_MAX_DEPTH;
    EACH_BIT(i, suspects->bits)
    {
        const struct map_part *part = &suspects->parts[i];
        if (ref_of(suspects, i) == pin_ref(pin) || part->path == pin_path(pin) ||
            (is_segment && part->map == pinned.map &&
             (part->path ^ pinned.path) < map_paths_at(pinned.depth)))
            covered |= (uint64_t)1 << i;
    }
    return covered;
}

static uint64_t covered_by_pins(const struct suspects *suspects)
{
    uint64_t covered = 0;
    for (uint32_t slot = 1, count = heap_thread_count(suspects->heap); slot < count; slot++) {
        uint64_t pin = atomic_load(heap_map_pin(suspects->heap, slot));
        covered |= pin ? covered_by(suspects, pin) : 0;
    }
    return covered;
}

static bool change_slot(const struct suspects *suspects, uint64_t i, uint8_t from, uint8_t to)
{
    return atomic_compare_exchange_strong(&suspects->view->slots[suspects->first + i], &from, to);
}

/* Frees the suspects that are lost, and keeps those that it cannot judge yet. The span is locked,
 * so its slot bytes stay where they are. */
static void judge(struct suspects *suspects)
{
    const uint8_t marked = SLOT_MAP | SLOT_SUSPECT;
    _Atomic uint32_t *parts_passed = &suspects->heap->header->maps.parts_passed;
    uint32_t passed = atomic_load(parts_passed);
    EACH_BIT(i, suspects->bits)
    if (!change_slot(suspects, i, SLOT_MAP, marked) && !change_slot(suspects, i, marked, marked))
        suspects->bits &= ~((uint64_t)1 << i);
    uint64_t all = suspects->bits;
    EACH_BIT(i, all)
    suspects->parts[i] = part_read(suspects->heap, ref_of(suspects, i));

    uint64_t covered = covered_by_pins(suspects);
    keep_unlinked(suspects, true);
    covered |= covered_by_pins(suspects);
    if (atomic_load(parts_passed) != passed || !mspan_unchanged(suspects->view))
        covered = UINT64_MAX;
    uint64_t lost = suspects->bits & ~covered;
    /* Commit point of each free. Pairs with the acquire in slots_free_word. */
    EACH_BIT(i, all)
    if (!change_slot(suspects, i, marked, lost >> i & 1 ? SLOT_FREE : SLOT_MAP))
        suspects->bits &= ~((uint64_t)1 << i);
    suspects->bits &= ~lost;
}

/* False if some suspects are left. */
static bool settle(struct suspects *suspects)
{
    struct heap *heap = suspects->heap;
    const struct span_view *view = suspects->view;
    struct lock *lock = mcentral_lock_of(heap, view);
    for (lock_forget_busy(); !lock_acquire(heap, lock); lock_forget_busy())
        if (!lock_outwait(heap))
            return false;
    for (unsigned tries = 0; tries < TRIES && suspects->bits && mspan_unchanged(view); tries++)
        judge(suspects);
    lock_release(lock);
    if (view->kind == SPAN_SMALL)
        mcentral_announce(heap, view->id);
    mcentral_tidy_soon(heap, view);
    return !suspects->bits;
}

/* Returns the work done. */
static uint32_t audit_parts(struct map_audit *audit, struct heap *heap, uint32_t id)
{
    struct span_view view;
    uint32_t work = 1;
    if (!mspan_snapshot(heap, id, &view) || view.kind == SPAN_REGION)
        return work;
    for (uint32_t first = 0; first < view.nelems; first += SLOTS_PER_WORD) {
        struct suspects suspects;
        suspects.heap = heap;
        suspects.view = &view;
        suspects.first = first;
        suspects.bits = view.kind == SPAN_LARGE
                            ? slot_is_map_part(load_acquire(view.slots))
                            : slots_matching(view.slots + first, (uint8_t)~SLOT_SUSPECT, SLOT_MAP) &
                                  slots_word_mask(first, view.nelems);
        if (!mspan_unchanged(&view))
            break;
        work += count_bits(suspects.bits);
        keep_unlinked(&suspects, audit->checks_links);
        if (suspects.bits && !settle(&suspects))
            audit->is_incomplete = true;
    }
    return work;
}

/* Empties the dead maps in a span, so that nothing can follow their links to what is freed. */
static void empty_dead_maps(struct map_audit *audit, struct heap *heap, uint32_t id)
{
    struct span_view view;
    EACH_BIT(i, maps_in_span(heap, id, &view))
    {
        shm_ref ref = view.start + i * view.elemsize;
        struct map_header *header = (void *)(heap->base + ref);
        if (link_shape(atomic_load(&header->root)) == SHAPE_NONE || !object_is_white(heap, ref))
            continue;
        /* If the broker is killed after this, its successor finds the request. */
        if (atomic_fetch_add(&heap->header->maps.audits_wanted, 1) == audit->requests)
            audit->requests++;
        audit->is_due = true;
        atomic_store(&header->root, 0);
    }
}

static void finish(const struct map_audit *audit, struct heap *heap)
{
    struct maps *maps = &heap->header->maps;
    if (!audit->is_incomplete)
        atomic_store(&maps->audits_done, audit->requests);
    if (atomic_load(&maps->audits_done) != atomic_load(&maps->audits_wanted))
        gc_note_drop(heap);
}

bool map_audit_step(struct map_audit *audit, struct heap *heap)
{
    struct maps *maps = &heap->header->maps;
    if (!atomic_load(&maps->in_use))
        return true;
    if (audit->stage == AUDIT_BEGIN) {
        audit->requests = atomic_load(&maps->audits_wanted);
        audit->is_due = audit->checks_links = audit->requests != atomic_load(&maps->audits_done);
        audit->stage = AUDIT_MAPS;
    }
    for (uint32_t work = 0; work < STEP_WORK; audit->span++) {
        if (audit->span >= heap_span_count(heap)) {
            if (audit->stage == AUDIT_PARTS || !audit->is_due) {
                finish(audit, heap);
                return true;
            }
            audit->stage = AUDIT_PARTS;
            audit->span = 0;
        }
        if (audit->stage == AUDIT_MAPS)
            empty_dead_maps(audit, heap, audit->span);
        work += audit->stage == AUDIT_MAPS ? 1 : audit_parts(audit, heap, audit->span);
    }
    return false;
}

/* Checks of span records: their fields, pages, owners and specials, and the list of dead ones. */
#include "heap/gc.h"
#include "heap/lock.h"
#include "heap/spanset.h"
#include "heap/special.h"
#include "inspect/examine.h"
#include "inspect/records.h"

static bool is_dead(struct verifier *verifier, uint32_t id)
{
    return (LOOK(verifier, &verifier->heap->spans[id])->life & SPAN_STATE_MASK) == SPAN_DEAD;
}

static bool is_dead_record(struct verifier *verifier, uint32_t id)
{
    return id < heap_span_count(verifier->heap) && is_dead(verifier, id);
}

static bool check_dead_span(struct verifier *verifier, uint32_t id)
{
    const struct mspan *span = &verifier->heap->spans[id];
    if (span->limit != 0)
        return fault(verifier, "span %u: it is dead, but has a limit of %u", id, span->limit);
    if (id != 0 && span->start == 0)
        return fault(verifier, "span %u: its record is counted as used, but is blank", id);
    if (!is_dead_record(verifier, span->next_dead))
        return fault(verifier, "span %u: the free list of span records leads from it to %u", id,
                     span->next_dead);
    return true;
}

static bool check_dead_list(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    const struct heap *heap = verifier->heap;
    uint32_t count = heap_span_count(heap), dead = 0, listed = 0;
    for (uint32_t id = 1; id < count; id++)
        dead += is_dead(verifier, id);
    for (uint32_t id = heap->header->mheap.dead_spans; id; id = heap->spans[id].next_dead) {
        if (!is_dead_record(verifier, id))
            return fault(verifier, "free list of span records: %u is not a dead span", id);
        if (++listed > dead)
            return fault(verifier, "free list of span records: it runs in a circle");
    }
    return listed == dead ||
           fault(verifier, "free list of span records: it has %u of the %u dead ones", listed,
                 dead);
}

static bool check_fields(struct verifier *verifier, const struct span_view *view)
{
    const struct mspan *span = view->span;
    const struct size_class *info = span_class_info(view->span_class);
    uint32_t sweepgen = span->sweepgen;
    uint64_t state = gc_state(verifier->heap);
    if (view->kind == SPAN_REGION && !span_class_is_large(view->span_class))
        return fault(verifier, "span %u: it is part of a region, but has a size class", view->id);
    if (span->limit != info->size * info->nelems || span->div_magic != info->div_magic)
        return fault(verifier, "span %u: its limit %u and div_magic %#x are not those of class %u",
                     view->id, span->limit, span->div_magic, view->span_class >> 1);
    if (gc_cycle(state) <= UINT32_MAX && sweepgen > gc_sweepgen(state))
        return fault(verifier, "span %u: it was swept for cycle %u, which is yet to come", view->id,
                     sweepgen);
    return true;
}

static bool check_pages(struct verifier *verifier, const struct span_view *view)
{
    const struct heap *heap = verifier->heap;
    uint32_t first = (uint32_t)(view->start / PAGE_BYTES);
    uint32_t mapped = view->kind == SPAN_SMALL    ? view->npages
                      : view->kind == SPAN_REGION ? REGION_CHUNK_PAGES
                                                  : 1;
    if (!check_run_is_taken(verifier, &heap->objects, first, view->npages, "span", view->id))
        return false;
    for (uint32_t page = first; page < first + view->npages; page++) {
        struct span_view other;
        uint32_t named = *LOOK(verifier, &heap->page_map[page]);
        if (named == view->id)
            continue;
        if (mirror_span_at(&verifier->mirror, page, &other))
            return fault(verifier, "span %u: its page %u is used twice, by span %u too", view->id,
                         page, named);
        if (page - first < mapped || named >= max_u32(heap_span_count(heap) + 1, 2))
            return fault(verifier, "span %u: the page map gives its page %u to span %u", view->id,
                         page, named);
    }
    return true;
}

static uint32_t slots_record(const struct heap *heap, const struct span_view *view)
{
    return record_at_offset(heap, heap_offset_of(heap, view->slots));
}

static bool check_slots_record(struct verifier *verifier, const struct span_view *view)
{
    if (view->kind == SPAN_LARGE)
        return true;
    uint32_t record = slots_record(verifier->heap, view);
    size_t bytes =
        view->kind == SPAN_REGION ? REGION_BITMAP_BYTES : mspan_slot_bytes(view->span_class);
    if (!allocated_record(verifier, record, RECORD_SLOTS, bytes))
        return fault(verifier, "span %u: record %u is not allocated for its slot bytes", view->id,
                     record);
    struct span_view other;
    uint32_t claimant = verifier->claims[record];
    if (claimant != view->id && mirror_span(&verifier->mirror, claimant, &other) &&
        other.slots == view->slots)
        return fault(verifier, "span %u: its slot bytes, record %u, are span %u's too", view->id,
                     record, claimant);
    verifier->claims[record] = view->id;
    return true;
}

static bool check_region_owner(struct verifier *verifier, const struct span_view *view)
{
    if (!client_id_is_possible(verifier, view->owner))
        return fault(verifier, "span %u: its owner, client %#x, never existed", view->id,
                     view->owner);
    return !verifier->strict || !client_is_gone(verifier, view->owner) ||
           fault(verifier, "span %u: its owner, client %#x, is gone", view->id, view->owner);
}

static bool check_owner(struct verifier *verifier, const struct span_view *view)
{
    if (view->kind == SPAN_REGION)
        return check_region_owner(verifier, view);
    if (view->owner == 0)
        return true;
    uint32_t thread = view->kind == SPAN_LARGE ? view->owner & ~OWNER_IDLE : view->owner;
    if (thread >= heap_thread_count(verifier->heap) ||
        LOOK(verifier, &verifier->heap->threads[thread])->client == 0)
        return fault(verifier, "span %u: its owner %#x is not a thread", view->id, view->owner);
    if (view->owner & OWNER_IDLE && view->slots[0] != SLOT_FREE)
        return fault(verifier, "span %u: it is cached as free, but has an object", view->id);
    return true;
}

/* ---- Labels and specials ---- */

/* A span's label is its `site` field. It means nothing on a span with no object, or on a region
 * that has ended with its client. */
static bool check_label(struct verifier *verifier, const struct span_view *view)
{
    uint32_t site = view->span->site;
    if (site == 0 || (view->kind == SPAN_LARGE && view->slots[0] == SLOT_FREE) ||
        (view->kind == SPAN_REGION && client_is_gone(verifier, view->owner)))
        return true;
    return (view->kind != SPAN_SMALL && mirror_site(&verifier->mirror, site)) ||
           fault(verifier, "span %u: its label names record %u, which is not its site", view->id,
                 site);
}

static bool check_sample(struct verifier *verifier, uint32_t record, const struct special *sample,
                         const struct object *object)
{
    uint32_t id = object->view.id;
    if (object->view.kind != SPAN_SMALL || object->state == SLOT_MANUAL)
        return fault(verifier, "span %u: its sample %u is for %#" PRIx64 ", which is not sampled",
                     id, record, sample->object);
    if (sample->value < object->size || sample->value > INT64_MAX)
        return fault(verifier, "span %u: its sample %u cannot stand for %" PRIu64 " bytes", id,
                     record, sample->value);
    return (sample->site <= UINT32_MAX && mirror_site(&verifier->mirror, (uint32_t)sample->site)) ||
           fault(verifier, "span %u: its sample %u names record %" PRIu64 ", which is not a site",
                 id, record, sample->site);
}

static bool check_special(struct verifier *verifier, const struct span_view *view, uint32_t record,
                          const struct special *special)
{
    struct object object;
    bool is_finalizer = special_is_finalizer(special->kind);
    if (!is_finalizer && special->kind != SPECIAL_SAMPLE)
        return fault(verifier, "span %u: its special %u is of no known kind", view->id, record);
    enum shm_lifetime lifetime = mirror_object(&verifier->mirror, special->object, &object);
    if (lifetime == SHM_LIFETIME_NONE || object.view.id != view->id ||
        (is_finalizer && !lifetime_is_collected(lifetime)))
        return fault(verifier, "span %u: its special %u is for %#" PRIx64 ", which cannot have one",
                     view->id, record, special->object);
    if (!is_finalizer)
        return check_sample(verifier, record, special, &object);
    if (special->kind == SPECIAL_FINALIZER_ARMED &&
        gc_is_black(object.state, gc_state(verifier->heap)) &&
        mirror_object(&verifier->mirror, special->value, &object) != SHM_LIFETIME_CHANNEL)
        return fault(verifier, "span %u: its finalizer %u names %#" PRIx64 ", which is no channel",
                     view->id, record, special->value);
    return true;
}

/* Detects a circle in a list in constant space, by Brent's method: the walk remembers where it was
 * after each power of two steps, and stops if it comes there again. */
struct list_walk {
    uint32_t record, mark;
    uint64_t steps;
};

static bool walk_on(struct list_walk *walk, uint32_t next)
{
    walk->steps++;
    if ((walk->steps & (walk->steps - 1)) == 0)
        walk->mark = walk->record;
    walk->record = next;
    return next != walk->mark;
}

static const struct special *special_at(struct verifier *verifier, uint32_t record)
{
    return allocated_record(verifier, record, RECORD_SPECIAL, sizeof(struct special));
}

static bool check_specials(struct verifier *verifier, const struct span_view *view)
{
    for (struct list_walk walk = {.record = view->span->specials}; walk.record;) {
        const struct special *special = special_at(verifier, walk.record);
        if (!special)
            return fault(verifier, "span %u: its list of specials leads to %u, which is not one",
                         view->id, walk.record);
        if (!check_special(verifier, view, walk.record, special))
            return false;
        verifier->claims[walk.record] = CLAIMED;
        if (!walk_on(&walk, special->next))
            return fault(verifier, "span %u: its list of specials runs in a circle", view->id);
    }
    return true;
}

void claim_records_of_spans(struct verifier *verifier)
{
    for (uint32_t id = 1; id < heap_span_count(verifier->heap); id++) {
        struct span_view view;
        const struct mspan *span = LOOK(verifier, &verifier->heap->spans[id]);
        if (!mspan_snapshot(verifier->heap, id, &view))
            continue;
        if (view.kind != SPAN_LARGE)
            verifier->claims[slots_record(verifier->heap, &view)] = id;
        struct list_walk walk = {.record = span->specials};
        for (const struct special *special; (special = special_at(verifier, walk.record));) {
            verifier->claims[walk.record] = CLAIMED;
            if (!walk_on(&walk, special->next))
                break;
        }
    }
}

/* ---- The strict mode ---- */

static bool is_in_set(struct verifier *verifier, unsigned set, uint32_t id)
{
    uint64_t row = id;
    for (int level = 0; level < SET_LEVELS; level++) {
        row /= 64;
        LOOK(verifier, &verifier->heap->set_levels[level][row * SET_COLUMNS + set]);
    }
    return spanset_contains(verifier->heap, set, id);
}

static bool check_is_filed(struct verifier *verifier, const struct span_view *view)
{
    const struct lock *lock = &verifier->heap->header->mcentrals[view->span_class].lock;
    if (view->owner != 0 || lock_holder(LOOK(verifier, lock)))
        return true;
    enum occupancy occupancy = mspan_occupancy(view);
    if (occupancy == SLOTS_EMPTY)
        return fault(verifier, "span %u: it has no object and no owner, but is kept", view->id);
    if (occupancy == SLOTS_PARTIAL &&
        !is_in_set(verifier, spanset_of(view->span_class, SET_PARTIAL, 0), view->id) &&
        !is_in_set(verifier, spanset_of(view->span_class, SET_PARTIAL, 1), view->id))
        return fault(verifier, "span %u: it has free slots, but is in no partial set", view->id);
    return true;
}

/* ---- One span ---- */

static bool check_span(struct verifier *verifier, uint64_t item)
{
    uint32_t id = (uint32_t)item;
    struct span_view view;
    if (id >= heap_span_count(verifier->heap))
        return true;
    if (is_dead(verifier, id))
        return check_dead_span(verifier, id);
    const struct mspan *span = &verifier->heap->spans[id];
    if (!mirror_span(&verifier->mirror, id, &view))
        return fault(verifier,
                     "span %u: its record is impossible: state %u, start %#" PRIx64
                     ", %u pages, span class %u, slots at %#" PRIx64,
                     id, span->life & SPAN_STATE_MASK, span->start, span->npages, span->span_class,
                     span->slots);
    return check_fields(verifier, &view) && check_pages(verifier, &view) &&
           check_slots_record(verifier, &view) && check_owner(verifier, &view) &&
           check_label(verifier, &view) && check_specials(verifier, &view) &&
           check_objects(verifier, &view) && (!verifier->strict || check_is_filed(verifier, &view));
}

/* Frees look spans up by the page map alone, so the first record past the count must be dead. */
static bool check_first_unused(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    uint32_t id = max_u32(heap_span_count(verifier->heap), 1);
    return id >= verifier->heap->objects.end || is_dead(verifier, id) ||
           fault(verifier, "span %u: it is live, but lies past the count of span records", id);
}

void verify_spans(struct verifier *verifier)
{
    uint32_t count = heap_span_count(verifier->heap);
    for (uint32_t id = 0; id < count && !verifier_has_had_enough(verifier); id++) {
        examine(verifier, check_span, id);
        verifier->verdict->spans += !is_dead(verifier, id);
    }
    examine(verifier, check_first_unused, 0);
    examine(verifier, check_dead_list, 0);
}

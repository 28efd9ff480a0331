/* Checks of span records: their fields, pages and owners, and the lists of dead ones. */
#include "heap/base/gc.h"
#include "heap/base/lock.h"
#include "heap/page/pagealloc.h"
#include "heap/span/mcentral.h"
#include "heap/span/spanset.h"
#include "inspect/examine.h"
#include "inspect/records.h"

static enum span_state state_of(struct verifier *verifier, uint32_t id)
{
    return LOOK(verifier, &verifier->heap->spans[id])->life & SPAN_STATE_MASK;
}

static bool is_dead(struct verifier *verifier, uint32_t id)
{
    return state_of(verifier, id) == SPAN_DEAD;
}

/* True for a record that its shard has claimed and not yet used. It is on no list. */
static bool is_fresh(const struct verifier *verifier, uint32_t id)
{
    uint32_t shard = verifier->heap->spans[id].home - 1;
    return shard < MHEAP_SHARDS && verifier->heap->header->shards[shard].fresh_span == id;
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
    if (id != 0 && span->start == 0 && !is_fresh(verifier, id))
        return fault(verifier, "span %u: its record is counted as used, but is blank", id);
    if (!is_dead_record(verifier, span->next_dead))
        return fault(verifier, "span %u: the free list of span records leads from it to %u", id,
                     span->next_dead);
    return true;
}

/* A shard may note a fresh record that another then claims first. */
static bool check_fresh_span(struct verifier *verifier, uint64_t shard)
{
    uint32_t id = verifier->heap->header->shards[shard].fresh_span;
    if (id == 0)
        return true;
    if (id > heap_span_count(verifier->heap) || id >= verifier->heap->objects.end ||
        (!is_dead(verifier, id) && verifier->heap->spans[id].home == shard + 1))
        return fault(verifier, "shard %" PRIu64 ": span record %u cannot be its fresh one", shard,
                     id);
    return true;
}

static bool check_dead_list(struct verifier *verifier, uint32_t shard, uint32_t dead)
{
    const struct heap *heap = verifier->heap;
    uint32_t listed = 0;
    for (uint32_t id = heap->header->shards[shard].dead_spans; id; id = heap->spans[id].next_dead) {
        if (!is_dead_record(verifier, id) || heap->spans[id].home != shard + 1 ||
            is_fresh(verifier, id))
            return fault(verifier,
                         "free list of span records of shard %u: %u is not a dead span of its own",
                         shard, id);
        if (++listed > dead)
            return fault(verifier, "free list of span records of shard %u: it runs in a circle",
                         shard);
    }
    return listed == dead ||
           fault(verifier, "free list of span records of shard %u: it has %u of the %u dead ones",
                 shard, listed, dead);
}

static bool check_dead_lists(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    uint32_t dead[MHEAP_SHARDS] = {0};
    for (uint32_t id = 1; id < heap_span_count(verifier->heap); id++) {
        uint32_t shard = LOOK(verifier, &verifier->heap->spans[id])->home - 1;
        if (shard < MHEAP_SHARDS && is_dead(verifier, id) && !is_fresh(verifier, id))
            dead[shard]++;
    }
    for (uint32_t shard = 0; shard < MHEAP_SHARDS; shard++)
        if (!check_dead_list(verifier, shard, dead[shard]))
            return false;
    return true;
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

/* The record of a span's slot bytes, or 0 if it has none. */
static uint32_t slots_record(struct verifier *verifier, uint32_t id)
{
    const struct heap *heap = verifier->heap;
    if (id >= heap_span_count(heap) || is_dead(verifier, id) ||
        !record_in_bounds(heap, heap->spans[id].slots, RECORD_UNIT))
        return 0;
    return record_at_offset(heap, heap->spans[id].slots);
}

static bool check_slots_record(struct verifier *verifier, uint32_t id, size_t bytes)
{
    const struct mspan *span = &verifier->heap->spans[id];
    if (span->slots == heap_offset_of(verifier->heap, &span->large_slot))
        return true;
    uint32_t record = slots_record(verifier, id);
    if (!allocated_record(verifier, record, RECORD_SLOTS, bytes))
        return fault(verifier, "span %u: record %u is not allocated for its slot bytes", id,
                     record);
    uint32_t claimant = verifier->claims[record];
    if (claimant != id && slots_record(verifier, claimant) == record)
        return fault(verifier, "span %u: its slot bytes, record %u, are span %u's too", id, record,
                     claimant);
    verifier->claims[record] = id;
    uint32_t shard = record_page_of(verifier->heap, record)->shard;
    return shard + 1 == span->home ||
           fault(verifier, "span %u: its slot bytes lie in shard %u, which is not its home", id,
                 shard);
}

void claim_records_of_spans(struct verifier *verifier)
{
    for (uint32_t id = 1; id < heap_span_count(verifier->heap); id++)
        verifier->claims[slots_record(verifier, id)] = id;
}

static bool check_half_freed_span(struct verifier *verifier, uint32_t id)
{
    const struct mspan *span = &verifier->heap->spans[id];
    uint32_t page = 0;
    if (span->limit != 0 ||
        pagealloc_locate(verifier->heap, span->start, 1, &page) != &verifier->heap->objects)
        return fault(verifier,
                     "span %u: it is half-freed, but has a limit of %u and starts at %#" PRIx64, id,
                     span->limit, span->start);
    return check_slots_record(verifier, id, RECORD_UNIT) &&
           (!verifier->strict || any_shard_is_held(verifier) ||
            fault(verifier, "span %u: it has been left half-freed", id));
}

/* A region's span that could not be freed at once has no owner. */
static bool check_region_owner(struct verifier *verifier, const struct span_view *view)
{
    if (view->owner == 0)
        return true;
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

/* A span's label is its `site` field. It means nothing on a span with no object, or on a region
 * that has ended with its client. */
static bool check_label(struct verifier *verifier, const struct span_view *view)
{
    uint32_t site = view->span->site;
    if (site == 0 || (view->kind == SPAN_LARGE && view->slots[0] == SLOT_FREE) ||
        (view->kind == SPAN_REGION && (!view->owner || client_is_gone(verifier, view->owner))))
        return true;
    return (view->kind != SPAN_SMALL && mirror_site(&verifier->mirror, site)) ||
           fault(verifier, "span %u: its label names record %u, which is not its site", view->id,
                 site);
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
    const struct lock *lock = mcentral_lock_of(verifier->heap, view);
    if (view->owner != 0 || lock_holder(lock) ||
        (view->kind == SPAN_REGION && view->span->was_saved && is_hazard(verifier, view->start)))
        return true;
    enum occupancy occupancy = view->kind == SPAN_REGION ? SLOTS_EMPTY : mspan_occupancy(view);
    if (occupancy == SLOTS_EMPTY && !any_shard_is_held(verifier))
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
    const struct mspan *span = LOOK(verifier, &verifier->heap->spans[id]);
    if (span->home > MHEAP_SHARDS || (span->home == 0) != (id == 0))
        return fault(verifier, "span %u: its home, %u, is impossible", id, span->home);
    if (is_dead(verifier, id))
        return check_dead_span(verifier, id);
    if (state_of(verifier, id) == SPAN_HALF_FREED)
        return check_half_freed_span(verifier, id);
    if (!mirror_span(&verifier->mirror, id, &view))
        return fault(verifier,
                     "span %u: its record is impossible: state %u, start %#" PRIx64
                     ", %u pages, span class %u, slots at %#" PRIx64,
                     id, span->life & SPAN_STATE_MASK, span->start, span->npages, span->span_class,
                     span->slots);
    size_t slot_bytes =
        view.kind == SPAN_REGION ? REGION_BITMAP_BYTES : mspan_slot_bytes(view.span_class);
    return check_fields(verifier, &view) && check_pages(verifier, &view) &&
           check_slots_record(verifier, id, slot_bytes) && check_owner(verifier, &view) &&
           check_label(verifier, &view) && check_objects(verifier, &view) &&
           (!verifier->strict || check_is_filed(verifier, &view));
}

/* Frees look spans up by the page map alone, so the first record past the count must be dead. */
static bool check_first_unused(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    uint32_t id = max_u32(heap_span_count(verifier->heap), 1);
    if (id >= verifier->heap->objects.end)
        return true;
    if (!is_dead(verifier, id))
        return fault(verifier, "span %u: it is live, but lies past the count of span records", id);
    uint32_t home = verifier->heap->spans[id].home;
    return home == 0 || is_fresh(verifier, id) ||
           fault(verifier, "span %u: it has a home, %u, that has not claimed it", id, home);
}

void verify_spans(struct verifier *verifier)
{
    uint32_t count = heap_span_count(verifier->heap);
    for (uint32_t id = 0; id < count && !verifier_has_had_enough(verifier); id++) {
        examine(verifier, check_span, id);
        verifier->verdict->spans += span_is_live(state_of(verifier, id));
    }
    examine(verifier, check_first_unused, 0);
    examine_below(verifier, check_fresh_span, MHEAP_SHARDS);
    examine(verifier, check_dead_lists, 0);
}

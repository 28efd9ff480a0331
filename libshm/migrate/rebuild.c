/* Rebuilding the mheap. Pages that a killed scavenger had taken belong to no span or record, so
 * they become free here. */
#include "migrate/rebuild.h"

#include <string.h>

#include "heap/base/gc.h"
#include "heap/page/pagealloc.h"
#include "heap/span/mcentral.h"
#include "heap/table/table.h"
#include "migrate/format1.h"

/* Marks the pages of one space as taken. Runs that adjoin are marked together, because each marking
 * recomputes summaries. */
struct taker {
    struct pagealloc *space;
    uint32_t page, count; /* not marked yet */
    uint32_t total;
};

static struct taker begin_taking(struct pagealloc *space)
{
    uint64_t groups = space->end / GROUP_PAGES + 1;
    memset((void *)space->group_summaries, 0, groups * (1 + GROUP_ARENAS) * V1_SUMMARY_BYTES);
    for (uint32_t page = 0; page < pagealloc_opened(space); page += ARENA_PAGES) {
        struct heap_arena *arena = pagealloc_arena(space, page);
        memset(arena->taken, 0, sizeof arena->taken);
        memset((void *)arena->summaries, 0, sizeof arena->summaries);
        memset((void *)arena->locks, 0, sizeof arena->locks);
        memset((void *)arena->freed_lately, 0, sizeof arena->freed_lately);
    }
    return (struct taker){.space = space};
}

/* Returns how many pages have been taken in all. */
static uint32_t flush(struct taker *taker)
{
    if (taker->count > 0) {
        pagealloc_set_dirty(taker->space, taker->page, taker->count);
        pagealloc_set_taken(taker->space, taker->page, taker->count);
    }
    taker->total += taker->count;
    taker->count = 0;
    return taker->total;
}

static void take(struct taker *taker, uint32_t page, uint32_t count)
{
    if (page != taker->page + taker->count) {
        flush(taker);
        taker->page = page;
    }
    taker->count += count;
}

/* ---- Records ---- */

static bool is_in_table(const struct heap *heap, uint32_t record)
{
    const struct table_entry *entry = record_at(heap, record, RECORD_UNIT);
    if (entry->table >= TABLES || !record_at(heap, record, sizeof *entry + entry->length))
        return false;
    struct table_key key = {entry->table, entry->key, entry->length};
    return table_cell_record(table_get(heap, key).version) == record;
}

/* These are specials that were not converted, and a root that a killed process was adding or
 * removing. */
static void free_unused_entries(struct heap *heap, uint32_t page)
{
    struct record_page *descriptor = &heap->record_pages[page];
    for (uint32_t i = 0; i < (uint32_t)RECORDS_PER_PAGE >> descriptor->size_index; i++) {
        uint64_t bit = (uint64_t)1 << i % 64;
        if (descriptor->used[i / 64] & bit &&
            !is_in_table(heap, page * RECORDS_PER_PAGE + (i << descriptor->size_index)))
            descriptor->used[i / 64] &= ~bit;
    }
}

static bool holds_cells_of_a_table(const struct heap *heap, uint32_t page)
{
    for (enum table_id table = 0; table < TABLES; table++)
        if (table_cell_record(heap->header->tables[table].cells) == page * RECORDS_PER_PAGE)
            return true;
    return false;
}

static void link_page(struct heap *heap, uint32_t page)
{
    struct record_page *descriptor = &heap->record_pages[page];
    uint32_t *list =
        &heap->header->shards[0].pages_with_room[descriptor->kind][descriptor->size_index];
    descriptor->previous = 0;
    descriptor->next = *list;
    if (*list)
        heap->record_pages[*list].previous = page;
    *list = page;
}

/* Returns how many pages are in use by what begins at this one. The size index of format 1 was 32
 * bits wide, so the shard beside it is 0 already. */
static uint32_t rebuild_record_page(struct heap *heap, uint32_t page)
{
    struct record_page *descriptor = &heap->record_pages[page];
    if (descriptor->kind == V1_RECORD_SPECIAL)
        descriptor->kind = RECORD_ENTRY;
    if (descriptor->kind == RECORD_CELLS && !holds_cells_of_a_table(heap, page))
        descriptor->kind = RECORD_NONE;
    if (descriptor->kind == RECORD_NONE) {
        descriptor->used[0] = descriptor->used[1] = 0; /* a power cut may have kept some bits */
        return 0;
    }
    if (descriptor->kind == RECORD_CELLS)
        return min_u32(descriptor->pages, pagealloc_opened(&heap->records) - page);
    if (descriptor->kind == RECORD_HOLDS || descriptor->kind >= RECORD_KINDS ||
        descriptor->size_index >= RECORD_SIZES)
        return 1;

    if (descriptor->kind == RECORD_ENTRY)
        free_unused_entries(heap, page);
    int used =
        __builtin_popcountll(descriptor->used[0]) + __builtin_popcountll(descriptor->used[1]);
    if (used == 0)
        descriptor->kind = RECORD_NONE;
    else if (used < RECORDS_PER_PAGE >> descriptor->size_index)
        link_page(heap, page);
    return used > 0;
}

static uint32_t rebuild_records(struct heap *heap)
{
    struct taker taker = begin_taking(&heap->records);
    for (uint32_t page = heap->records.first; page < pagealloc_opened(&heap->records); page++) {
        uint32_t count = rebuild_record_page(heap, page);
        if (count > 0)
            take(&taker, page, count);
    }
    return flush(&taker);
}

/* ---- Spans ---- */

/* Format 1 swept an object that was still grey when marking ended, and may have swept what it
 * refers to already. Now grey objects are kept, so these must become white. */
static void whiten_grey(const struct span_view *view, uint64_t state)
{
    for (uint32_t i = 0; i < view->nelems; i++)
        if ((view->slots[i] & SLOT_COLOUR) == SLOT_GREY)
            view->slots[i] = gc_recolour(view->slots[i], gc_black(state) ^ SLOT_COLOUR);
}

/* Format 1 had no SET_CHANGED, and a killed process may have left a span out of its other set. */
static void make_findable(struct heap *heap, const struct span_view *view)
{
    bool has_room = mspan_occupancy(view) != SLOTS_FULL;
    if (has_room && view->kind == SPAN_SMALL)
        mcentral_return_span(heap, view->id);
    else if (has_room || view->span->announced)
        mspan_note_changed(heap, view->id);
}

static uint32_t rebuild_spans(struct heap *heap)
{
    struct shard *shard = &heap->header->shards[0];
    struct taker taker = begin_taking(&heap->objects);
    uint64_t state = gc_state(heap);
    for (uint32_t id = 1; id < heap_span_count(heap); id++) {
        struct mspan *span = &heap->spans[id];
        struct span_view view;
        store_relaxed(&span->home, 1);
        if ((span->life & SPAN_STATE_MASK) == SPAN_DEAD) {
            span->next_dead = shard->dead_spans;
            shard->dead_spans = id;
        }
        if (!mspan_snapshot(heap, id, &view))
            continue;
        take(&taker, (uint32_t)(view.start / PAGE_BYTES), view.npages);
        if (view.kind != SPAN_REGION && mcentral_sweep_is_due(&view, state))
            whiten_grey(&view, state);
        if (view.kind != SPAN_REGION && view.owner == 0)
            make_findable(heap, &view);
    }
    return flush(&taker);
}

void rebuild_mheap(struct heap *heap)
{
    struct shard *shard = &heap->header->shards[0];
    memset(shard, 0, sizeof *shard);
    shard->record_pages = rebuild_records(heap);
    heap->header->mheap.in_use[0] = shard->record_pages + rebuild_spans(heap);
}

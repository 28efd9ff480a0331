/* Surveying a heap of format 1. */
#include "migrate/survey.h"

#include <errno.h>
#include <string.h>

#include "heap/page/pagealloc.h"
#include "heap/span/mspan.h"
#include "migrate/rollback.h"
#include "os/error.h"
#include "os/size.h"

static struct record_page descriptor_of(const struct heap *heap, const struct journal *journal,
                                        uint32_t page)
{
    struct record_page descriptor = {0};
    if (page < journal->opened[SPACE_RECORDS])
        rollback_read(heap, &journal->old, &descriptor, &heap->record_pages[page],
                      sizeof descriptor);
    return descriptor;
}

static void keep_open(struct journal *journal, const struct pagealloc *space, uint64_t end)
{
    uint32_t *opened = &journal->opened[space->id];
    *opened = max_u32(*opened, (uint32_t)min_u64(round_up(end, ARENA_PAGES), space->end));
}

/* An arena that the open transaction was opening has bits set already. It stays open, so that its
 * bitmap is built afresh with the others. */
static void plan_arenas(const struct heap *heap, struct journal *journal)
{
    const struct v1_header *old = &journal->old;
    keep_open(journal, &heap->objects, old->mheap.spaces[SPACE_OBJECTS].opened);
    keep_open(journal, &heap->records, old->mheap.spaces[SPACE_RECORDS].opened);
    for (uint32_t i = 0; i < rollback_entries(old); i++) {
        struct undo_entry entry = old->mheap.undo[i];
        uint64_t offset = entry.place >> UNDO_KIND_BITS;
        const struct pagealloc *space =
            offset < heap->records.offset ? &heap->objects : &heap->records;
        if ((entry.place & UNDO_KIND_MASK) == UNDO_PAGES_FREED)
            keep_open(journal, space, (offset - space->offset) / PAGE_BYTES + entry.value);
    }
}

static void count_specials(const struct heap *heap, const struct journal *journal,
                           uint64_t counts[TABLES])
{
    for (uint32_t page = heap->records.first; page < journal->opened[SPACE_RECORDS]; page++) {
        struct record_page descriptor = descriptor_of(heap, journal, page);
        for (uint32_t i = 0; descriptor.kind == V1_RECORD_SPECIAL && i < RECORDS_PER_PAGE; i++) {
            if (!(descriptor.used[i / 64] >> i % 64 & 1))
                continue;
            struct v1_special special;
            rollback_read(heap, &journal->old, &special,
                          heap->base + record_offset(heap, page * RECORDS_PER_PAGE + i),
                          sizeof special);
            counts[special.kind == V1_SAMPLE ? TABLE_SAMPLES : TABLE_FINALIZERS]++;
        }
    }
}

/* How many pages of the record space are used, or planned to be, by what begins at this one. */
static uint32_t run_at(const struct heap *heap, const struct journal *journal, uint32_t page)
{
    for (enum table_id table = 0; table < TABLES; table++)
        if (journal->cells[table].page == page)
            return cells_plan_pages(journal->cells[table]);
    struct record_page descriptor = descriptor_of(heap, journal, page);
    return descriptor.kind == RECORD_CELLS ? descriptor.pages : descriptor.kind != RECORD_NONE;
}

static uint32_t find_free_run(const struct heap *heap, const struct journal *journal,
                              uint32_t pages)
{
    uint64_t start = heap->records.first;
    for (uint64_t page = start; page < heap->records.end;) {
        uint32_t used = run_at(heap, journal, (uint32_t)page);
        page += max_u32(used, 1);
        if (used)
            start = page;
        else if (page - start == pages)
            return (uint32_t)start;
    }
    return 0;
}

/* The table is as small as it can be without being due for a rebuild. */
static int plan_cells(const struct heap *heap, struct journal *journal, enum table_id table,
                      uint64_t entries)
{
    struct cells_plan plan = {.log = PAGE_SHIFT - 3};
    if (entries == 0)
        return 0;
    while (((uint64_t)1 << plan.log) / 4 * 3 <= entries)
        plan.log++;
    plan.page = find_free_run(heap, journal, cells_plan_pages(plan));
    if (!plan.page)
        return error_set(ENOSPC,
                         "the heap cannot be migrated from format 1, because its records leave no "
                         "room for a table of %s; with libshm 1.0, remove some roots, finalizers "
                         "or profiled objects",
                         size_format(cells_plan_pages(plan) * PAGE_BYTES).text);
    journal->cells[table] = plan;
    keep_open(journal, &heap->records, plan.page + cells_plan_pages(plan));
    return 0;
}

int survey_plan(const struct heap *heap, struct journal *journal)
{
    const struct v1_header *old = (const void *)heap->base;
    uint64_t counts[TABLES] = {0};
    memset(journal, 0, sizeof *journal);
    rollback_read(heap, old, &journal->old, old, sizeof *old);
    plan_arenas(heap, journal);
    count_specials(heap, journal, counts);
    if (plan_cells(heap, journal, TABLE_FINALIZERS, counts[TABLE_FINALIZERS]) < 0)
        return -1;
    return plan_cells(heap, journal, TABLE_SAMPLES, counts[TABLE_SAMPLES]);
}

static bool span_is_possible(const struct heap *heap, const struct journal *journal, uint32_t id)
{
    struct mspan span;
    rollback_read(heap, &journal->old, &span, &heap->spans[id], sizeof span);
    struct span_view view = {.span = &heap->spans[id],
                             .start = span.start,
                             .life = span.life,
                             .npages = span.npages,
                             .span_class = span.span_class};
    return (view.life & SPAN_STATE_MASK) == SPAN_DEAD ||
           (span_is_live(view.life) && mspan_interpret(heap, &view, span.slots) &&
            view.start / PAGE_BYTES + view.npages <= journal->opened[SPACE_OBJECTS]);
}

static int refuse_damaged(const char *what)
{
    return error_set(EUCLEAN,
                     "the heap cannot be migrated from format 1, because %s is damaged; restore "
                     "it, or serve it with libshm 1.0 and copy its contents out",
                     what);
}

int survey_check(const struct heap *heap, const struct journal *journal)
{
    uint32_t span_count = journal->old.mheap.span_count;
    if (journal->old.mheap.undo_count > V1_UNDO_ENTRIES || span_count == 0 ||
        span_count > max_u32(journal->opened[SPACE_OBJECTS], 1))
        return refuse_damaged("its header");

    /* The heap's own view looks for this bound where the present format has it. */
    _Atomic uint32_t opened = journal->opened[SPACE_RECORDS];
    struct heap bounded = *heap;
    bounded.records.opened = &opened;
    for (uint32_t id = 1; id < span_count; id++)
        if (!span_is_possible(&bounded, journal, id))
            return refuse_damaged("a span's record");
    for (uint32_t page = heap->records.first; page < opened; page++)
        if (descriptor_of(heap, journal, page).kind >= RECORD_KINDS ||
            run_at(heap, journal, page) > opened - page)
            return refuse_damaged("a page of records");
    return 0;
}

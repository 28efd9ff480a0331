/* The parts of the tables that are in use. This mirrors plan_layout in heap.c. */
#include "heap/page/footprint.h"

struct demand footprint_demand(const struct heap *heap)
{
    return (struct demand){
        .object_pages = pagealloc_opened(&heap->objects),
        .record_pages = pagealloc_opened(&heap->records),
        .spans = (uint32_t)round_up(heap_span_count(heap) + 1, SPAN_RECORD_STEP),
    };
}

static struct file_range table_at(const struct heap *heap, const volatile void *start,
                                  uint64_t count, size_t item_bytes)
{
    return (struct file_range){heap_offset_of(heap, start), count * item_bytes};
}

/* The summaries are small, and count as used in full. The arenas' records follow them. */
static struct file_range *add_space(const struct heap *heap, const struct pagealloc *space,
                                    uint32_t pages, struct file_range *next)
{
    uint64_t summaries =
        heap_offset_of(heap, space->arenas) - heap_offset_of(heap, space->group_summaries);
    *next++ = table_at(heap, space->group_summaries, summaries, 1);
    *next++ = table_at(heap, space->arenas, pages / ARENA_PAGES + 1, sizeof *space->arenas);
    return next;
}

struct footprint footprint_for(const struct heap *heap, struct demand demand)
{
    struct footprint tables;
    struct file_range *next = add_space(heap, &heap->objects, demand.object_pages, tables.each);
    next = add_space(heap, &heap->records, demand.record_pages, next);
    *next++ = table_at(heap, heap->page_map, demand.object_pages, sizeof *heap->page_map);
    uint64_t rows = min_u32(demand.spans, heap->objects.end);
    *next++ = table_at(heap, heap->spans, rows, sizeof *heap->spans);
    for (int level = 0; level < SET_LEVELS; level++) {
        rows = rows / 64 + 1;
        *next++ = table_at(heap, heap->set_levels[level], rows, SET_COLUMNS * sizeof(uint64_t));
    }
    *next = table_at(heap, heap->record_pages, demand.record_pages, sizeof *heap->record_pages);
    return tables;
}

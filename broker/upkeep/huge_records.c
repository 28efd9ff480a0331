/* Putting the records of a big heap on huge pages. */
#include "broker/upkeep/huge_records.h"

#include "heap/page/pagealloc.h"
#include "os/mem.h"

struct extent {
    uint64_t offset, bytes;
};

static bool is_wholly_used(const struct heap *heap, uint64_t offset)
{
    const struct pagealloc *records = &heap->records;
    return offset < records->offset ||
           !pagealloc_any_free(records, (uint32_t)((offset - records->offset) / PAGE_BYTES),
                               PAGES_PER_HUGE_PAGE);
}

uint32_t huge_records_next(struct heap *heap, uint32_t from)
{
    if (heap->file_backed || load_relaxed(&heap->header->huge_page_limit) == 0)
        return 0;
    uint64_t spans = heap_span_count(heap);
    /* The tables are listed in the order of the file. Large spans leave most of the page map
     * untouched, so a huge page there does add memory, but only one for every 4 GiB of objects. */
    const struct extent tables[] = {
        {heap_offset_of(heap, heap->page_map),
         pagealloc_high_water(&heap->objects) * sizeof *heap->page_map},
        {heap_offset_of(heap, heap->spans), spans * sizeof *heap->spans},
        {heap_offset_of(heap, heap->set_levels[0]), spans / 64 * SET_COLUMNS * sizeof(uint64_t)},
        {heap->records.offset, pagealloc_high_water(&heap->records) * PAGE_BYTES},
    };
    for (size_t i = 0; i < sizeof tables / sizeof *tables; i++) {
        uint64_t end = tables[i].offset + tables[i].bytes;
        uint64_t at = max_u64(round_up(tables[i].offset, HUGE_PAGE_BYTES), from * HUGE_PAGE_BYTES);
        for (; at + HUGE_PAGE_BYTES <= end; at += HUGE_PAGE_BYTES)
            if (is_wholly_used(heap, at))
                return mem_used_huge(heap->base + at) ? (uint32_t)(at / HUGE_PAGE_BYTES + 1) : 0;
    }
    return 0;
}

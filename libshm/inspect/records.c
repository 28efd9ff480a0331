/* Looking records up through the mirror. */
#include "inspect/records.h"

#include "heap/page/pagealloc.h"

bool is_whole_pages(uint32_t kind)
{
    return kind == RECORD_HOLDS || kind == RECORD_CELLS;
}

bool is_cut_up(uint32_t kind)
{
    return kind == RECORD_SLOTS || kind == RECORD_ENTRY || kind == RECORD_MUTEX ||
           kind == RECORD_SITE;
}

bool is_divided(const struct record_page *page)
{
    return is_cut_up(page->kind) && page->size_index < RECORD_SIZES;
}

const struct record_page *descriptor_of(struct verifier *verifier, uint32_t page)
{
    static const struct record_page unused;
    if (page == 0 || page >= pagealloc_opened(&verifier->heap->records))
        return &unused;
    return LOOK(verifier, &verifier->heap->record_pages[page]);
}

bool starts_record(const struct record_page *page, uint32_t unit)
{
    if (!is_divided(page))
        return is_whole_pages(page->kind) && unit == 0;
    uint32_t index = unit >> page->size_index;
    return index << page->size_index == unit && page->used[index / 64] >> index % 64 & 1;
}

void *allocated_record(struct verifier *verifier, uint32_t record, enum record_kind kind,
                       uint64_t bytes)
{
    const struct record_page *page = descriptor_of(verifier, record / RECORDS_PER_PAGE);
    if (page->kind != kind || !starts_record(page, record % RECORDS_PER_PAGE) ||
        (is_divided(page) && bytes > (uint64_t)RECORD_UNIT << page->size_index))
        return NULL;
    void *place = record_at(verifier->heap, record, bytes);
    return place ? mirror_fetch(&verifier->mirror, place, bytes) : NULL;
}

/* fixalloc: the allocator of the allocator's own records. */
#include "heap/fixalloc.h"

#include "heap/pagealloc.h"
#include "heap/pages.h"
#include "heap/undo.h"

static uint32_t size_index_of(size_t bytes)
{
    uint32_t index = 0;
    while ((size_t)RECORD_UNIT << index < bytes)
        index++;
    return index;
}

/* The first free record of the page, or its number of records if it is full. */
static uint32_t first_free(const struct record_page *page, uint32_t size_index)
{
    uint32_t index = RECORDS_PER_PAGE;
    if (~page->used[0])
        index = (uint32_t)__builtin_ctzll(~page->used[0]);
    else if (~page->used[1])
        index = 64 + (uint32_t)__builtin_ctzll(~page->used[1]);
    return min_u32(index, (uint32_t)RECORDS_PER_PAGE >> size_index);
}

static bool is_full(const struct record_page *page, uint32_t size_index)
{
    return first_free(page, size_index) == (uint32_t)RECORDS_PER_PAGE >> size_index;
}

static bool is_open(const struct heap *heap, uint32_t page)
{
    return page < pagealloc_opened(&heap->records) ||
           heap_damaged(heap, "a list of record pages leads out of bounds");
}

static bool link_page(struct heap *heap, uint32_t *list, uint32_t page)
{
    uint32_t next = *list;
    if (!is_open(heap, next))
        return false;
    undo_store32(heap, &heap->record_pages[page].next, next);
    undo_store32(heap, &heap->record_pages[page].previous, 0);
    if (next)
        undo_store32(heap, &heap->record_pages[next].previous, page);
    undo_store32(heap, list, page);
    return true;
}

static bool unlink_page(struct heap *heap, uint32_t *list, uint32_t page)
{
    uint32_t next = heap->record_pages[page].next;
    uint32_t previous = heap->record_pages[page].previous;
    if (!is_open(heap, next) || !is_open(heap, previous))
        return false;
    undo_store32(heap, previous ? &heap->record_pages[previous].next : list, next);
    if (next)
        undo_store32(heap, &heap->record_pages[next].previous, previous);
    return true;
}

/* `label` goes into the descriptor's union: a client, a number of pages or a size index. */
static uint32_t take_pages(struct heap *heap, enum record_kind kind, uint32_t count, uint32_t label)
{
    if (kind != RECORD_HOLDS && !pages_within_limit(heap, count))
        return 0;
    uint32_t page = pages_find(heap, &heap->records, count, 1);
    if (!page || !pages_take(heap, &heap->records, page, count))
        return 0;
    /* Clear a page of holds before its kind is set, since the collector reads it from then on. */
    if (kind == RECORD_HOLDS)
        record_clear(heap->base + pagealloc_offset(&heap->records, page), PAGE_BYTES);
    undo_store32(heap, &heap->record_pages[page].client, label);
    undo_store32(heap, &heap->record_pages[page].kind, kind);
    return page;
}

static bool free_pages(struct heap *heap, uint32_t page, uint32_t count)
{
    undo_store32(heap, &heap->record_pages[page].kind, RECORD_NONE);
    return pages_free(heap, pagealloc_offset(&heap->records, page), count);
}

uint32_t fixalloc_alloc(struct heap *heap, enum record_kind kind, size_t bytes)
{
    uint32_t size_index = size_index_of(bytes);
    uint32_t *list = &heap->header->mheap.pages_with_room[kind][size_index];
    uint32_t page = *list;
    if (!page) {
        page = take_pages(heap, kind, 1, size_index);
        if (!page || !link_page(heap, list, page))
            return 0;
    }
    if (!is_open(heap, page))
        return 0;
    struct record_page *descriptor = &heap->record_pages[page];
    if (descriptor->kind != kind || descriptor->size_index != size_index ||
        is_full(descriptor, size_index)) {
        heap_damaged(heap, "a record page is on the wrong list");
        return 0;
    }

    uint32_t index = first_free(descriptor, size_index);
    uint32_t record = page * RECORDS_PER_PAGE + (index << size_index);
    record_clear(heap->base + record_offset(heap, record), (size_t)RECORD_UNIT << size_index);
    uint64_t *used = &descriptor->used[index / 64];
    undo_store64(heap, used, *used | (uint64_t)1 << index % 64);
    if (is_full(descriptor, size_index) && !unlink_page(heap, list, page))
        return 0;
    return record;
}

uint32_t fixalloc_alloc_holds(struct heap *heap, uint32_t client)
{
    return take_pages(heap, RECORD_HOLDS, 1, client) * RECORDS_PER_PAGE;
}

uint32_t fixalloc_alloc_root_table(struct heap *heap, uint32_t pages)
{
    return take_pages(heap, RECORD_ROOT_TABLE, pages, pages) * RECORDS_PER_PAGE;
}

bool fixalloc_free(struct heap *heap, uint32_t record)
{
    uint32_t page = record / RECORDS_PER_PAGE;
    if (!record_at(heap, record, RECORD_UNIT))
        return heap_damaged(heap, "a record that is being freed is out of bounds");
    struct record_page *descriptor = &heap->record_pages[page];
    uint32_t kind = descriptor->kind;
    uint32_t size_index = descriptor->size_index;
    if (kind == RECORD_HOLDS || kind == RECORD_ROOT_TABLE)
        return free_pages(heap, page, kind == RECORD_HOLDS ? 1 : descriptor->pages);
    if (kind == RECORD_NONE || kind >= RECORD_KINDS || size_index >= RECORD_SIZES)
        return heap_damaged(heap, "a record that is being freed is in a page of no known kind");

    uint32_t index = (record % (uint32_t)RECORDS_PER_PAGE) >> size_index;
    uint64_t *used = &descriptor->used[index / 64];
    uint64_t bit = (uint64_t)1 << index % 64;
    if (!(*used & bit))
        return heap_damaged(heap, "a record that is being freed is not allocated");

    uint32_t *list = &heap->header->mheap.pages_with_room[kind][size_index];
    bool was_full = is_full(descriptor, size_index);
    undo_store64(heap, used, *used & ~bit);
    /* A page holds at least two records, so one that was full cannot be empty now. */
    if (was_full)
        return link_page(heap, list, page);
    if (descriptor->used[0] == 0 && descriptor->used[1] == 0)
        return unlink_page(heap, list, page) && free_pages(heap, page, 1);
    return true;
}

uint32_t record_size(const struct heap *heap, uint32_t record, enum record_kind kind)
{
    if (!record_at(heap, record, RECORD_UNIT))
        return 0;
    const struct record_page *page = record_page_of(heap, record);
    uint32_t size_index = racy_load(&page->size_index);
    if (racy_load(&page->kind) != kind || size_index >= RECORD_SIZES ||
        record % (1U << size_index) != 0)
        return 0;
    uint32_t index = (record % (uint32_t)RECORDS_PER_PAGE) >> size_index;
    bool used = racy_load(&page->used[index / 64]) >> index % 64 & 1;
    return used ? (uint32_t)RECORD_UNIT << size_index : 0;
}

uint32_t record_next_page(const struct heap *heap, enum record_kind kind, uint32_t page)
{
    uint32_t end = pagealloc_high_water(&heap->records);
    for (page = max_u32(page, heap->records.first); page < end; page++)
        if (racy_load(&heap->record_pages[page].kind) == kind)
            return page;
    return 0;
}

void record_clear(void *record, size_t bytes)
{
    uint64_t *words = record;
    for (size_t i = 0; i < bytes / sizeof *words; i++)
        racy_store(&words[i], 0);
}

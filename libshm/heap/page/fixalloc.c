/* fixalloc: the allocator of the allocator's own records. */
#include "heap/page/fixalloc.h"

#include "heap/page/pagealloc.h"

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

static bool is_empty(const struct record_page *page)
{
    return racy_load(&page->used[0]) == 0 && racy_load(&page->used[1]) == 0;
}

static bool link_page(struct shard_tx *tx, uint32_t *list, uint32_t page)
{
    struct record_page *pages = tx->heap->record_pages;
    uint32_t next = *list;
    if (!is_open(tx->heap, next))
        return false;
    undo_store32(tx, &pages[page].next, next);
    undo_store32(tx, &pages[page].previous, 0);
    if (next)
        undo_store32(tx, &pages[next].previous, page);
    undo_store32(tx, list, page);
    return true;
}

static bool unlink_page(struct shard_tx *tx, uint32_t *list, uint32_t page)
{
    struct record_page *pages = tx->heap->record_pages;
    uint32_t next = pages[page].next;
    uint32_t previous = pages[page].previous;
    if (!is_open(tx->heap, next) || !is_open(tx->heap, previous))
        return false;
    undo_store32(tx, previous ? &pages[previous].next : list, next);
    if (next)
        undo_store32(tx, &pages[next].previous, previous);
    return true;
}

/* `label` goes into the descriptor's union: a client, a number of pages, or a size and a shard. It
 * is not logged, so that a rollback never gives a page the number of a shard that has not taken it.
 * fixalloc_begin_with relies on that. */
static uint32_t take_pages(struct shard_tx *tx, enum record_kind kind, uint32_t count,
                           uint32_t label, enum limiting limiting)
{
    struct heap *heap = tx->heap;
    uint32_t page = pages_find(tx, &heap->records, count, 1);
    if (!page || !pages_take(tx, &heap->records, page, count, limiting))
        return 0;
    if (kind == RECORD_HOLDS) /* before the collector can see it */
        record_clear(heap->base + pagealloc_offset(&heap->records, page), PAGE_BYTES);
    racy_store(&heap->record_pages[page].client, label);
    undo_store32(tx, &heap->record_pages[page].kind, kind);
    return page;
}

static bool free_pages(struct shard_tx *tx, uint32_t page, uint32_t count)
{
    undo_store32(tx, &tx->heap->record_pages[page].kind, RECORD_NONE);
    return pages_free(tx, &tx->heap->records, page, count);
}

uint32_t fixalloc_alloc(struct shard_tx *tx, enum record_kind kind, size_t bytes,
                        enum limiting limiting)
{
    struct heap *heap = tx->heap;
    uint32_t size_index = size_index_of(bytes);
    uint32_t *list = &tx->shard->pages_with_room[kind][size_index];
    uint32_t page = *list;
    if (!page) {
        struct record_page label = {.size_index = (uint16_t)size_index,
                                    .shard = (uint16_t)tx->number};
        page = take_pages(tx, kind, 1, label.client, limiting);
        if (!page || !link_page(tx, list, page))
            return 0;
    }
    if (!is_open(heap, page))
        return 0;
    struct record_page *descriptor = &heap->record_pages[page];
    if (descriptor->kind != kind || descriptor->size_index != size_index ||
        descriptor->shard != tx->number || is_full(descriptor, size_index)) {
        heap_damaged(heap, "a record page is on the wrong list");
        return 0;
    }

    uint32_t index = first_free(descriptor, size_index);
    uint32_t record = page * RECORDS_PER_PAGE + (index << size_index);
    record_clear(heap->base + record_offset(heap, record), (size_t)RECORD_UNIT << size_index);
    uint64_t *used = &descriptor->used[index / 64];
    undo_store64(tx, used, *used | (uint64_t)1 << index % 64);
    if (is_full(descriptor, size_index) && !unlink_page(tx, list, page))
        return 0;
    return record;
}

uint32_t fixalloc_alloc_holds(struct shard_tx *tx, uint32_t client)
{
    return take_pages(tx, RECORD_HOLDS, 1, client, PAST_LIMIT) * RECORDS_PER_PAGE;
}

uint32_t fixalloc_alloc_cells(struct shard_tx *tx, uint32_t pages)
{
    return take_pages(tx, RECORD_CELLS, pages, pages, PAST_LIMIT) * RECORDS_PER_PAGE;
}

/* The kind and the label are read with one load. Between two loads the page could pass to holds or
 * cells, whose label may look like that of any shard. */
static bool is_page_of_shard(const struct record_page *page, uint32_t shard)
{
    enum { LAST_WORD = 3 };
    _Static_assert(offsetof(struct record_page, kind) == LAST_WORD * sizeof(uint64_t), "one word");
    union {
        uint64_t words[LAST_WORD + 1];
        struct record_page page;
    } copy = {.words[LAST_WORD] = racy_load((const uint64_t *)(const void *)&page->kind)};
    uint32_t kind = copy.page.kind;
    return (kind == RECORD_SLOTS || kind == RECORD_ENTRY || kind == RECORD_MUTEX ||
            kind == RECORD_SITE) &&
           copy.page.shard == shard && copy.page.size_index < RECORD_SIZES;
}

/* An empty page whose chunk is busy just stays on its list. */
static bool free_page_if_empty(struct shard_tx *tx, uint32_t page)
{
    const struct record_page *descriptor = &tx->heap->record_pages[page];
    if (!is_empty(descriptor) || !shard_tx_lock_pages(tx, &tx->heap->records, page, 1, NULL))
        return true;
    uint32_t *list = &tx->shard->pages_with_room[descriptor->kind][descriptor->size_index];
    return unlink_page(tx, list, page) && free_pages(tx, page, 1);
}

bool fixalloc_free(struct shard_tx *tx, uint32_t record)
{
    struct heap *heap = tx->heap;
    uint32_t page = record / RECORDS_PER_PAGE;
    if (!record_at(heap, record, RECORD_UNIT))
        return heap_damaged(heap, "a record that is being freed is out of bounds");
    struct record_page *descriptor = &heap->record_pages[page];
    if (!is_page_of_shard(descriptor, tx->number))
        return heap_damaged(heap, "a record that is being freed is in no page of its shard");

    uint32_t size_index = descriptor->size_index;
    uint32_t index = (record % (uint32_t)RECORDS_PER_PAGE) >> size_index;
    uint64_t *used = &descriptor->used[index / 64];
    uint64_t bit = (uint64_t)1 << index % 64;
    if (!(*used & bit))
        return heap_damaged(heap, "a record that is being freed is not allocated");

    bool was_full = is_full(descriptor, size_index);
    undo_store64(tx, used, *used & ~bit);
    if (was_full) /* and is not empty now, since a page has at least two records */
        return link_page(tx, &tx->shard->pages_with_room[descriptor->kind][size_index], page);
    return free_page_if_empty(tx, page);
}

/* Begins a shard_tx in the shard that a page belongs to, if it belongs to one. */
static bool begin_with_page(struct heap *heap, const struct record_page *page, struct shard_tx *tx)
{
    uint32_t shard = racy_load(&page->shard);
    return shard < MHEAP_SHARDS && is_page_of_shard(page, shard) &&
           shard_tx_begin_in(heap, shard, tx) &&
           (is_page_of_shard(page, shard) || shard_tx_end(tx, false));
}

bool fixalloc_begin_with(struct heap *heap, uint32_t record, enum record_kind kind,
                         struct shard_tx *tx)
{
    return record_at(heap, record, RECORD_UNIT) &&
           begin_with_page(heap, record_page_of(heap, record), tx) &&
           (record_size(heap, record, kind) > 0 || shard_tx_end(tx, false));
}

bool fixalloc_free_pages(struct heap *heap, uint32_t record, enum record_kind kind,
                         bool (*is_garbage)(const struct heap *heap, uint32_t record))
{
    const struct record_page *descriptor = record_page_of(heap, record);
    uint32_t page = record / RECORDS_PER_PAGE;
    uint32_t count = kind == RECORD_HOLDS ? 1 : racy_load(&descriptor->pages);
    struct shard_tx tx;
    /* The descriptor may be another's by now, so it counts only once its page is locked. */
    if (count == 0 || !record_at(heap, record, count * PAGE_BYTES))
        return true;
    if (!shard_tx_begin(heap, &tx))
        return false;
    bool locked = shard_tx_lock_pages(&tx, &heap->records, page, count, NULL);
    shard_tx_end(&tx, locked && descriptor->kind == kind &&
                          (kind == RECORD_HOLDS || descriptor->pages == count) &&
                          is_garbage(heap, record) && free_pages(&tx, page, count));
    return locked;
}

void fixalloc_free_empty_pages(struct heap *heap)
{
    uint32_t end = pagealloc_high_water(&heap->records);
    for (uint32_t page = heap->records.first; page < end; page++) {
        struct shard_tx tx;
        if (is_empty(&heap->record_pages[page]) &&
            begin_with_page(heap, &heap->record_pages[page], &tx))
            shard_tx_end(&tx, free_page_if_empty(&tx, page));
    }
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

/* Accounting for objects and pages. */
#include "tests/crash/accounting.h"

#include "client/handle/handle.h"
#include "heap/span/mspan.h"
#include "heap/table/table.h"
#include "tests/support/support.h"

unsigned free_strays(shm_heap *heap, bool (*is_known)(shm_ref ref))
{
    unsigned strays = 0;
    for (uint32_t id = 1; id < heap_span_count(&heap->heap); id++) {
        struct span_view view;
        if (!mspan_snapshot(&heap->heap, id, &view) || view.kind == SPAN_REGION)
            continue;
        for (uint32_t i = 0; i < view.nelems; i++) {
            shm_ref ref = view.start + i * view.elemsize;
            if (slot_is_manual(view.slots[i]) && mspan_unchanged(&view) &&
                !(is_known && is_known(ref))) {
                require_ok(shm_free(heap, ref));
                strays++;
            }
        }
    }
    return strays;
}

void require_no_table_garbage(const struct heap *heap)
{
    int runs = 0, entries = 0;
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_CELLS, page + 1));)
        runs++;
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_ENTRY, page + 1));)
        for (size_t word = 0; word < COUNT_OF(heap->record_pages->used); word++)
            entries += __builtin_popcountll(heap->record_pages[page].used[word]);
    for (enum table_id table = 0; table < TABLES; table++) {
        struct table_view view = table_view(heap, table);
        runs -= view.size > 0;
        for (uint64_t i = 0; i < view.size; i++)
            entries -= table_cell_record(view.cells[i]) != 0;
    }
    require_msg(runs == 0 && entries == 0, "%d runs of cells and %d entries are lost", runs,
                entries);
}

static int remove_root(const char *name, shm_ref ref, void *heap)
{
    (void)ref;
    return shm_root_set(heap, name, 0);
}

static void require_own_sites(const struct heap *heap, uint32_t page)
{
    for (uint32_t record = page * RECORDS_PER_PAGE; record / RECORDS_PER_PAGE == page; record++) {
        const struct site *site = record_at(heap, record, RECORD_UNIT);
        require_msg(!record_size(heap, record, RECORD_SITE) || site->client == heap->client,
                    "a dead client's site is kept");
    }
}

static uint32_t record_pages_to_keep(const struct heap *heap)
{
    uint32_t pages = 0;
    for (enum table_id table = 0; table < TABLES; table++)
        pages += (uint32_t)(table_view(heap, table).size * sizeof(uint64_t) / PAGE_BYTES);
    uint32_t holds = record_next_page(heap, RECORD_HOLDS, 0);
    pages += holds && heap->record_pages[holds].client == heap->client;
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_SITE, page + 1)); pages++)
        require_own_sites(heap, page);
    return pages;
}

void require_no_page_lost(shm_heap *heap)
{
    require_ok(shm_root_list(heap, remove_root, heap));
    require_ok(shm_collect(heap));
    require_ok(shm_trim(heap));

    uint32_t records = 0;
    for (unsigned shard = 0; shard < MHEAP_SHARDS; shard++)
        records += heap->heap.header->shards[shard].record_pages;
    uint32_t objects = (uint32_t)(heap_bytes_in_use(&heap->heap) / PAGE_BYTES) - records;
    uint32_t expected = record_pages_to_keep(&heap->heap);
    require_msg(objects == 0, "%u pages of objects are lost", objects);
    require_msg(records == expected, "%u pages of records are in use, not %u", records, expected);
    require_eq(heap->heap.header->counters.damage_reports, 0);
}

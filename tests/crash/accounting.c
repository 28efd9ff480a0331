/* Accounting for objects and pages. */
#include "tests/crash/accounting.h"

#include "client/handle/handle.h"
#include "heap/mspan.h"
#include "tests/support/require.h"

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
    uint32_t table = record_next_page(heap, RECORD_ROOT_TABLE, 0);
    uint32_t pages = heap->record_pages[table].pages + 1;
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_SITE, page + 1)); pages++)
        require_own_sites(heap, page);
    return pages;
}

void require_no_page_lost(shm_heap *heap)
{
    require_ok(shm_root_list(heap, remove_root, heap));
    require_ok(shm_collect(heap));
    require_ok(shm_trim(heap));

    const struct mheap *mheap = &heap->heap.header->mheap;
    uint32_t objects = mheap->objects.in_use;
    uint32_t records = mheap->records.in_use;
    uint32_t expected = record_pages_to_keep(&heap->heap);
    require_msg(objects == 0, "%u pages of objects are lost", objects);
    require_msg(records == expected, "%u pages of records are in use, not %u", records, expected);
    require_msg(mheap->scavenging_pages == 0, "the scavenger's pages are lost");
    require_eq(heap->heap.header->counters.damage_reports, 0);
}

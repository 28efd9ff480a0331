/* The cells of holds. */
#include "heap/reach/holds.h"

#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/page/fixalloc.h"

/* The pages that clients keep in reserve take this share of the limit at most, and so do those of
 * threads. */
enum { LIMIT_PER_SPARE_PAGE = 128 };

void holds_each(const struct heap *heap, holds_visitor visit, void *context)
{
    if (!load_acquire(&heap->header->gc.in_use))
        return;
    for (uint32_t slot = BROKER_SLOT + 1, count = heap_client_count(heap); slot < count; slot++) {
        uint32_t client = client_in_slot(heap, slot);
        if (client && atomic_load(&heap->first_holds[slot].client) == client)
            visit(client, heap->first_holds[slot].cells, FIRST_HOLDS, context);
    }
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_HOLDS, page + 1));) {
        const _Atomic uint64_t *cells = record_at(heap, page * RECORDS_PER_PAGE, PAGE_BYTES);
        uint32_t client = racy_load(&heap->record_pages[page].client);
        if (cells && client_is_attached(heap, client))
            visit(client, cells, HOLDS_PER_PAGE, context);
    }
}

static bool is_orphaned(const struct heap *heap, uint32_t record)
{
    return !client_is_attached(heap, racy_load(&record_page_of(heap, record)->client));
}

bool holds_free_if_orphaned(struct heap *heap, uint32_t record)
{
    return !is_orphaned(heap, record) ||
           fixalloc_free_pages(heap, record, RECORD_HOLDS, is_orphaned);
}

/* The page is labelled with its client in the same shard_tx, so the reaper can find it. */
uint32_t holds_allocate_page(struct heap *heap, uint32_t client)
{
    uint32_t page = 0;
    do {
        struct shard_tx tx;
        lock_forget_busy();
        if (shard_tx_begin(heap, &tx)) {
            page = fixalloc_alloc_holds(&tx, client);
            shard_tx_end(&tx, page != 0);
        }
    } while (!page && lock_outwait(heap));
    return page;
}

_Atomic uint64_t *holds_cells_of_page(const struct heap *heap, uint32_t record)
{
    return (_Atomic uint64_t *)(heap->base + record_offset(heap, record));
}

/* The page is first given to no client, which leaves it to the reaper if its chunk is busy. */
void holds_free_page(struct heap *heap, uint32_t record)
{
    racy_store(&record_page_of(heap, record)->client, 0);
    if (!holds_free_if_orphaned(heap, record))
        atomic_store(&heap->header->orphans, 1);
}

bool holds_may_keep_page(const struct heap *heap, uint32_t slot)
{
    return slot * PAGE_BYTES <= heap_limit(heap) / LIMIT_PER_SPARE_PAGE;
}

/* The bound on the number of dirty pages. */
#include "heap/page/dirty.h"

void dirty_mark(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count)
{
    if (pagealloc_all_dirty(space, page, count))
        return;
    uint32_t clean = count - pagealloc_count_dirty(space, page, page + count);
    pagealloc_set_dirty(space, page, count);
    /* Pairs with the load in dirty_recount, which therefore sees the bits of all that it reads. */
    atomic_fetch_add(&heap->header->mheap.dirtied, clean);
}

static uint64_t count_in(const struct pagealloc *space)
{
    return pagealloc_count_dirty(space, space->first, pagealloc_high_water(space));
}

uint64_t dirty_recount(struct heap *heap, uint64_t excused)
{
    struct mheap *mheap = &heap->header->mheap;
    uint64_t dirtied = atomic_load(&mheap->dirtied);
    uint64_t count = count_in(&heap->objects) + count_in(&heap->records);
    count -= min_u64(count, excused);
    atomic_store(&mheap->dirty_base, count - dirtied);
    return count;
}

void dirty_spoil(struct heap *heap)
{
    atomic_fetch_add(&heap->header->mheap.dirtied, 2 * MAX_CAPACITY / PAGE_BYTES);
}

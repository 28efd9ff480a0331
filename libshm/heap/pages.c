/* Taking and returning runs of pages. */
#include "heap/pages.h"

#include "heap/charge.h"
#include "heap/pagealloc.h"
#include "heap/undo.h"

bool pages_within_limit(const struct heap *heap, uint32_t count)
{
    uint64_t limit = load_relaxed(&heap->header->mheap.limit);
    return heap_bytes_in_use(heap) + count * PAGE_BYTES <= limit;
}

bool pages_open(struct heap *heap, struct pagealloc *space, uint64_t wanted)
{
    uint32_t from = max_u32(pagealloc_opened(space), space->first);
    uint32_t to = (uint32_t)min_u64(round_up(wanted, ARENA_PAGES), space->end);
    if (to <= from)
        return true;
    if (!charge_arenas(heap, space, to))
        return false;
    undo_free_pages(heap, space, from, to - from);
    undo_store32(heap, &space->shared->opened, to);
    return true;
}

static bool are_free(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return page >= space->first && (uint64_t)page + count <= pagealloc_opened(space) &&
           pagealloc_all_free(space, page, count);
}

uint32_t pages_find(struct heap *heap, struct pagealloc *space, uint32_t count, uint32_t align)
{
    uint32_t padded = count + align - 1;
    uint32_t page = pagealloc_find(space, padded);
    if (!page) {
        pages_open(heap, space, (uint64_t)max_u32(pagealloc_opened(space), space->first) + padded);
        page = pagealloc_find(space, padded);
    }
    page = (page + align - 1) & ~(align - 1);
    if (page && !are_free(space, page, count)) {
        heap_damaged(heap, "a summary names pages that are not free");
        return 0;
    }
    return page;
}

bool pages_available_at(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count)
{
    pages_open(heap, space, (uint64_t)page + count);
    return are_free(space, page, count);
}

bool pages_take(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t count)
{
    pagealloc_set_dirty(space, page, count);
    if (!charge_pages(heap, space, page, count))
        return false;
    undo_take_pages(heap, space, page, count);
    undo_store32(heap, &space->shared->in_use, load_relaxed(&space->shared->in_use) + count);
    return true;
}

bool pages_free(struct heap *heap, uint64_t offset, uint32_t count)
{
    uint32_t page = 0;
    struct pagealloc *space = pagealloc_locate(heap, offset, count, &page);
    if (!space || page + count > pagealloc_opened(space) || pagealloc_any_free(space, page, count))
        return heap_damaged(heap, "pages that are being freed are not in use");

    uint32_t tick = load_relaxed(&heap->header->mheap.tick);
    for (uint32_t chunk = page / CHUNK_PAGES; chunk <= (page + count - 1) / CHUNK_PAGES; chunk++)
        racy_store(&space->arenas[chunk / ARENA_CHUNKS].freed_at[chunk % ARENA_CHUNKS], tick);
    undo_free_pages(heap, space, page, count);
    undo_store32(heap, &space->shared->in_use, load_relaxed(&space->shared->in_use) - count);
    return true;
}

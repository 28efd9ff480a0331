/* Holds. */
#include "client/handle/holds.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "heap/barrier.h"
#include "heap/clients.h"
#include "heap/object.h"
#include "heap/undo.h"
#include "os/error.h"

enum { FIRST_INDEX_SIZE = 64 };

static _Atomic uint64_t *cells_of(const struct heap *heap, uint32_t page)
{
    return (_Atomic uint64_t *)(heap->base + record_offset(heap, page));
}

static _Atomic uint64_t *cell_at(const struct holds *holds, const struct heap *heap, uint32_t cell)
{
    return cells_of(heap, holds->pages[cell / HOLDS_PER_PAGE]) + cell % HOLDS_PER_PAGE;
}

static size_t free_count(const struct holds *holds)
{
    return holds->page_count * HOLDS_PER_PAGE - holds->count;
}

static size_t home_of(const struct holds *holds, shm_ref ref)
{
    const uint64_t golden_ratio = 0x9e3779b97f4a7c15;
    return ref * golden_ratio >> (64 - __builtin_ctzll(holds->index_size));
}

/* The entry of `ref`, or the empty one where it belongs. */
static struct hold *find(const struct holds *holds, shm_ref ref)
{
    size_t at = home_of(holds, ref);
    while (holds->index[at].ref && holds->index[at].ref != ref)
        at = (at + 1) & (holds->index_size - 1);
    return &holds->index[at];
}

/* Removes an entry, and moves later ones back into the gap so that the index needs no
 * tombstones. */
static void erase(struct holds *holds, struct hold *entry)
{
    size_t mask = holds->index_size - 1;
    size_t gap = (size_t)(entry - holds->index);
    for (size_t at = (gap + 1) & mask; holds->index[at].ref; at = (at + 1) & mask) {
        if (((at - home_of(holds, holds->index[at].ref)) & mask) >= ((at - gap) & mask)) {
            holds->index[gap] = holds->index[at];
            gap = at;
        }
    }
    holds->index[gap].ref = 0;
}

static bool grow_index(struct holds *holds)
{
    struct holds grown = {.index_size = max_u64(2 * holds->index_size, FIRST_INDEX_SIZE)};
    grown.index = calloc(grown.index_size, sizeof *grown.index);
    if (!grown.index)
        return false;
    for (size_t at = 0; at < holds->index_size; at++)
        if (holds->index[at].ref)
            *find(&grown, holds->index[at].ref) = holds->index[at];
    free(holds->index);
    holds->index = grown.index;
    holds->index_size = grown.index_size;
    return true;
}

static bool grow_array(uint32_t **array, size_t count)
{
    uint32_t *grown = reallocarray(*array, count, sizeof **array);
    if (grown)
        *array = grown;
    return grown != NULL;
}

/* The page is labelled with its client in the same transaction, so the reaper can find it. */
static uint32_t allocate_page(struct heap *heap, uint32_t client)
{
    if (!mheap_lock(heap))
        return 0;
    uint32_t page = fixalloc_alloc_holds(heap, client);
    if (!page)
        undo_rollback(heap);
    mheap_unlock(heap);
    return page;
}

/* Called when no cell is free. */
static bool add_page(struct holds *holds, struct heap *heap)
{
    if (holds->page_count == holds->page_room) {
        size_t room = max_u64(2 * holds->page_room, 1);
        if (room * HOLDS_PER_PAGE > UINT32_MAX || !grow_array(&holds->pages, room) ||
            !grow_array(&holds->free_cells, room * HOLDS_PER_PAGE))
            return false;
        holds->page_room = room;
    }
    uint32_t page = allocate_page(heap, heap->client);
    if (!page)
        return false;
    holds->pages[holds->page_count++] = page;
    for (uint32_t i = 0; i < HOLDS_PER_PAGE; i++)
        holds->free_cells[i] = (uint32_t)holds->page_count * HOLDS_PER_PAGE - 1 - i;
    return true;
}

bool holds_reserve(struct holds *holds, struct heap *heap)
{
    if ((2 * holds->count < holds->index_size || grow_index(holds)) &&
        (free_count(holds) > 0 || add_page(holds, heap)))
        return true;
    error_set(ENOMEM, "no memory is left to record a hold beyond the %zu taken; release some",
              holds->count);
    return false;
}

int holds_add(struct holds *holds, struct heap *heap, shm_ref ref)
{
    struct hold *entry = find(holds, ref);
    if (entry->ref && entry->count == UINT32_MAX)
        return error_set(EOVERFLOW, "ref %#" PRIx64 " is held 2^32 times; release it", ref);
    if (entry->ref) {
        entry->count++;
        return 0;
    }
    *entry = (struct hold){ref, holds->free_cells[free_count(holds) - 1], 1};
    holds->count++;
    gc_write_barrier(heap, 0, ref);
    /* Commit point. Pairs with the collector's acquire. */
    store_release(cell_at(holds, heap, entry->cell), ref);
    return 0;
}

int holds_drop(struct holds *holds, struct heap *heap, shm_ref ref)
{
    struct hold *entry = holds->count && ref ? find(holds, ref) : NULL;
    if (!entry || !entry->ref)
        return error_set(EINVAL,
                         "this process has no hold on ref %#" PRIx64
                         "; release once for each shm_new, shm_hold and shm_chan_recv",
                         ref);
    if (--entry->count > 0)
        return 0;
    gc_write_barrier(heap, ref, 0);
    store_release(cell_at(holds, heap, entry->cell), 0);
    holds->free_cells[free_count(holds)] = entry->cell;
    holds->count--;
    erase(holds, entry);
    if (holds->count == 0 && holds->page_count > 1)
        holds_discard(holds, heap);
    return 0;
}

static void free_private(struct holds *holds)
{
    free(holds->index);
    free(holds->pages);
    free(holds->free_cells);
}

void holds_discard(struct holds *holds, struct heap *heap)
{
    /* No write barrier is needed, just as none runs when a client dies: any other holder of these
     * objects ran the barrier when it took them. A fork child that has not joined frees no pages,
     * since they are its parent's. */
    for (size_t i = 0; heap->client && i < holds->page_count && mheap_lock(heap); i++) {
        if (!fixalloc_free(heap, holds->pages[i]))
            undo_rollback(heap);
        mheap_unlock(heap);
    }
    if (holds->count > 0)
        store_relaxed(&heap->header->gc.dropped, 1);
    free_private(holds);
    *holds = (struct holds){0};
}

bool holds_copy_for(const struct holds *holds, struct heap *heap, uint32_t client, uint32_t **pages)
{
    *pages = NULL;
    if (holds->page_count > 0 && !grow_array(pages, holds->page_count))
        return false;
    for (size_t i = 0; i < holds->page_count; i++) {
        uint32_t page = (*pages)[i] = allocate_page(heap, client);
        if (!page) {
            free(*pages);
            return false;
        }
        for (uint32_t cell = 0; cell < HOLDS_PER_PAGE; cell++) {
            shm_ref ref = load_relaxed(&cells_of(heap, holds->pages[i])[cell]);
            if (ref) {
                gc_write_barrier(heap, 0, ref);
                store_release(&cells_of(heap, page)[cell], ref);
            }
        }
    }
    return true;
}

void holds_move_to(struct holds *holds, const uint32_t *pages)
{
    if (holds->page_count > 0)
        memcpy(holds->pages, pages, holds->page_count * sizeof *pages);
}

void holds_republish(struct holds *holds, struct heap *heap)
{
    struct holds inherited = *holds;
    *holds = (struct holds){0};
    uint32_t thread = inherited.count > 0 ? thread_claim(heap, heap->client) : 0;
    if (thread) {
        atomic_store(&heap->threads[thread].section, atomic_load(&heap->header->gc.epoch));
        for (size_t at = 0; at < inherited.index_size; at++) {
            const struct hold *hold = &inherited.index[at];
            struct object object;
            if (lifetime_is_collected(object_find_live(heap, hold->ref, &object)) &&
                holds_reserve(holds, heap) && holds_add(holds, heap, hold->ref) == 0)
                find(holds, hold->ref)->count = hold->count;
        }
        thread_leave(heap, thread);
    }
    free_private(&inherited);
}

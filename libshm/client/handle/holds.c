/* Holds. */
#include "client/handle/holds.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "heap/base/clients.h"
#include "heap/reach/barrier.h"
#include "heap/reach/holds.h"
#include "os/error.h"

enum { FIRST_INDEX_SIZE = 64, FEW_HOLDS = FIRST_HOLDS / 2 };

static _Atomic uint64_t *cell_at(const struct holds *holds, const struct heap *heap, uint32_t cell)
{
    if (cell < FIRST_HOLDS)
        return &heap->first_holds[holds->client % CLIENT_SLOTS].cells[cell];
    uint32_t page = holds->pages[(cell - FIRST_HOLDS) / HOLDS_PER_PAGE];
    return holds_cells_of_page(heap, page) + (cell - FIRST_HOLDS) % HOLDS_PER_PAGE;
}

static size_t cells_with(size_t pages)
{
    return FIRST_HOLDS + pages * HOLDS_PER_PAGE;
}

static size_t free_count(const struct holds *holds)
{
    return holds->free_cells ? cells_with(holds->page_count) - holds->count : 0;
}

/* Makes the cells from `count` up the free ones, with the lowest on top. */
static void stack_cells_above_count(struct holds *holds)
{
    for (size_t i = 0; i < free_count(holds); i++)
        holds->free_cells[i] = (uint32_t)(cells_with(holds->page_count) - 1 - i);
}

static size_t home_of(const struct holds *holds, shm_ref ref)
{
    return ref * GOLDEN_RATIO >> (64 - __builtin_ctzll(holds->index_size));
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

static void free_pages(struct holds *holds, struct heap *heap)
{
    while (holds->page_count > 0)
        holds_free_page(heap, holds->pages[--holds->page_count]);
}

/* The cells may still have what the slot's previous client held. */
static void claim_first_cells(struct heap *heap, uint32_t client)
{
    struct first_holds *first = &heap->first_holds[client % CLIENT_SLOTS];
    if (load_relaxed(&first->client) == client)
        return;
    for (unsigned i = 0; i < FIRST_HOLDS; i++)
        store_release(&first->cells[i], 0);
    store_release(&first->client, client); /* Pairs with the load in holds_each. */
}

/* Called when no cell is free. With no heap, it only makes up their numbers. */
static bool add_cells(struct holds *holds, struct heap *heap)
{
    if (!holds->free_cells) {
        if (!grow_array(&holds->free_cells, FIRST_HOLDS))
            return false;
        if (heap)
            claim_first_cells(heap, holds->client);
    } else {
        size_t room = holds->page_count < holds->page_room ? 0 : max_u64(2 * holds->page_room, 1);
        if (room && (cells_with(room) > UINT32_MAX || !grow_array(&holds->pages, room) ||
                     !grow_array(&holds->free_cells, cells_with(room))))
            return false;
        holds->page_room = max_u64(holds->page_room, room);
        if (heap && !(holds->pages[holds->page_count] = holds_allocate_page(heap, holds->client)))
            return false;
        holds->page_count++;
    }
    stack_cells_above_count(holds);
    return true;
}

/* Counts one more hold in the index, and returns its entry, or NULL with the error set. */
static struct hold *count_hold(struct holds *holds, struct heap *heap, shm_ref ref)
{
    struct hold *entry = holds->count ? find(holds, ref) : NULL;
    if (entry && entry->ref && entry->count == UINT32_MAX) {
        error_set(EOVERFLOW, "ref %#" PRIx64 " is held 2^32 times; release it", ref);
        return NULL;
    }
    if (!entry || !entry->ref) {
        if ((2 * holds->count >= holds->index_size && !grow_index(holds)) ||
            (free_count(holds) == 0 && !add_cells(holds, heap))) {
            error_set(ENOMEM,
                      "no memory is left to record a hold beyond the %zu taken; release some",
                      holds->count);
            return NULL;
        }
        entry = find(holds, ref);
        *entry = (struct hold){ref, holds->free_cells[free_count(holds) - 1], 0};
        holds->count++;
    }
    entry->count++;
    return entry;
}

/* The one cell now stands for both holds. A fork child that joins late needs the earlier date. */
static void keep_earlier_stamp(const struct holds *holds, const struct heap *heap,
                               const struct hold *entry, uint64_t cell)
{
    _Atomic uint64_t *place = cell_at(holds, heap, entry->cell);
    if (hold_cell_age(cell, holds->gc_state) > hold_cell_age(load_relaxed(place), holds->gc_state))
        store_release(place, cell);
}

int holds_add(struct holds *holds, struct heap *heap, uint64_t cell)
{
    const struct hold *entry = count_hold(holds, heap, hold_cell_ref(cell));
    if (!entry)
        return -1;
    holds_note_gc_state(holds, heap);
    if (entry->count == 1) /* Commit point. Pairs with the collector's acquire. */
        store_release(cell_at(holds, heap, entry->cell), cell);
    else
        keep_earlier_stamp(holds, heap, entry, cell);
    return 0;
}

/* A client that is down to a few holds needs no page. But freeing and taking a page again and again
 * is slow, so some may keep one. */
static bool has_pages_to_spare(const struct holds *holds, const struct heap *heap)
{
    return holds->count <= FEW_HOLDS && holds->page_count > 0 &&
           (holds->page_count > 1 || !holds_may_keep_page(heap, holds->client % CLIENT_SLOTS));
}

/* Moves the few holds that are left into the first cells, and frees the pages. */
static void shrink(struct holds *holds, struct heap *heap)
{
    struct holds small = *holds;
    small.index = calloc(small.index_size = FIRST_INDEX_SIZE, sizeof *small.index);
    if (!small.index)
        return;
    uint32_t free_cells = 0;
    for (uint32_t cell = 0; cell < FIRST_HOLDS; cell++)
        if (!load_relaxed(cell_at(holds, heap, cell)))
            holds->free_cells[free_cells++] = cell;
    for (struct hold *hold = holds->index; hold < holds->index + holds->index_size; hold++) {
        if (hold->ref && hold->cell >= FIRST_HOLDS) {
            uint64_t cell = load_relaxed(cell_at(holds, heap, hold->cell));
            hold->cell = holds->free_cells[--free_cells];
            /* The collector may have passed the new cell, and may not reach the old one in time. */
            atomic_store(cell_at(holds, heap, hold->cell), cell);
            gc_write_barrier(heap, 0, hold->ref);
        }
        if (hold->ref)
            *find(&small, hold->ref) = *hold;
    }
    free_pages(holds, heap);
    free(holds->index);
    holds->index = small.index;
    holds->index_size = small.index_size;
}

bool holds_drop(struct holds *holds, struct heap *heap, shm_ref ref)
{
    struct hold *entry = holds->count && ref ? find(holds, ref) : NULL;
    if (!entry || !entry->ref)
        return false;
    if (--entry->count > 0)
        return true;
    holds_note_gc_state(holds, heap);
    /* Commit point. It needs no barrier, for the reason given in mark_snapshot. */
    atomic_store(cell_at(holds, heap, entry->cell), 0);
    gc_note_drop(heap);
    holds->free_cells[free_count(holds)] = entry->cell;
    holds->count--;
    erase(holds, entry);
    if (unlikely(has_pages_to_spare(holds, heap)))
        shrink(holds, heap);
    return true;
}

void holds_close(struct holds *holds, struct heap *heap)
{
    /* In a fork child that has not joined, the cells are its parent's. */
    if (heap->client && holds->free_cells) {
        atomic_store(&heap->first_holds[holds->client % CLIENT_SLOTS].client, 0);
        free_pages(holds, heap);
        full_fence();
        if (holds->count > 0)
            gc_note_drop(heap);
    }
    free(holds->index);
    free(holds->pages);
    free(holds->free_cells);
    *holds = (struct holds){0};
}

/* ---- Fork ---- */

bool holds_inherit(struct holds *holds, shm_ref ref)
{
    return count_hold(holds, NULL, ref) != NULL;
}

static size_t pages_needed(const struct holds *holds)
{
    return (holds->count + HOLDS_PER_PAGE - 1 - FIRST_HOLDS) / HOLDS_PER_PAGE;
}

/* If the holds would fit in fewer pages, the copy numbers their cells afresh, in the order of the
 * index. Otherwise it keeps the numbers, which spares the child from rewriting a large index. */
static bool copy_is_packed(const struct holds *holds)
{
    return pages_needed(holds) < holds->page_count;
}

bool holds_copy_for(const struct holds *holds, struct heap *heap, uint32_t client, uint32_t **pages)
{
    *pages = calloc(max_u64(pages_needed(holds), 1), sizeof **pages);
    struct holds copy = {.pages = *pages, .client = client};
    claim_first_cells(heap, client);
    for (size_t i = 0; i < pages_needed(holds); i++) {
        if (!copy.pages || !(copy.pages[i] = holds_allocate_page(heap, client))) {
            error_set(ENOMEM, "no memory is left to copy %zu holds to a fork child", holds->count);
            return false;
        }
    }
    bool packed = copy_is_packed(holds);
    uint64_t state = gc_state(heap);
    uint32_t copied = 0;
    for (const struct hold *hold = holds->index; copied < holds->count; hold++) {
        if (hold->ref) {
            store_release(cell_at(&copy, heap, packed ? copied : hold->cell),
                          hold_cell(hold->ref, state));
            copied++;
        }
    }
    return true;
}

/* A cycle that is marking may have passed the copy's cells before they were filled. The original
 * holds keep the objects alive meanwhile, as hazards would. */
void holds_shade(const struct holds *holds, struct heap *heap)
{
    full_fence(); /* so that a cycle which begins after the next load sees the cells */
    for (size_t at = 0; at < holds->index_size && gc_is_marking(gc_state(heap)); at++)
        gc_shade(heap, holds->index[at].ref);
}

static void pack(struct holds *holds)
{
    uint32_t cell = 0;
    for (struct hold *hold = holds->index; cell < holds->count; hold++)
        if (hold->ref)
            hold->cell = cell++;
    holds->page_count = pages_needed(holds);
    stack_cells_above_count(holds);
}

void holds_adopt(struct holds *holds, const struct heap *heap, const uint32_t *pages)
{
    if (copy_is_packed(holds))
        pack(holds);
    if (holds->count > 0) {
        for (size_t i = 0; i < holds->page_count; i++)
            holds->pages[i] = pages[i];
    } else { /* the first cells have yet to be claimed */
        free(holds->free_cells);
        holds->free_cells = NULL;
        holds->page_room = 0;
    }
    holds->client = heap->client;
    holds_note_gc_state(holds, heap);
}

void holds_note_gc_state(struct holds *holds, const struct heap *heap)
{
    holds->gc_state = gc_state(heap);
}

const struct hold *holds_find(const struct holds *holds, shm_ref ref)
{
    const struct hold *hold = holds->count ? find(holds, ref) : NULL;
    return hold && hold->ref ? hold : NULL;
}

/* Holds. */
#include "client/handle/holds.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "heap/barrier.h"
#include "heap/clients.h"
#include "heap/fixalloc.h"
#include "heap/undo.h"
#include "os/error.h"

enum { FIRST_INDEX_SIZE = 64, DROP_LOG_ENTRIES = 4096 };

#define DROP_LOG_BYTES (DROP_LOG_ENTRIES * sizeof(uint64_t))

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

static void open_drop_log(struct holds *holds)
{
    void *log =
        mmap(NULL, DROP_LOG_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    holds->drop_log = log == MAP_FAILED ? NULL : log;
}

static void close_drop_log(struct holds *holds)
{
    if (holds->drop_log)
        munmap((void *)holds->drop_log, DROP_LOG_BYTES);
    holds->drop_log = NULL;
}

/* The drop log says when each cell was last emptied. It is shared with fork children, whereas they
 * have `drops` as it was at the fork, so they can see which cells were emptied afterwards. The cell
 * itself cannot tell them, because a new object at the same address may have filled it again. Cells
 * may share an entry, which errs on the safe side. */
static void log_drop(struct holds *holds, uint32_t cell)
{
    /* The release store that then empties the cell orders this one. */
    if (holds->drop_log)
        store_relaxed(&holds->drop_log[cell % DROP_LOG_ENTRIES], ++holds->drops);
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
    if (!holds->drop_log)
        open_drop_log(holds);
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
    holds_note_gc_state(holds, heap);
    gc_write_barrier(heap, 0, ref);
    /* Commit point. Pairs with the collector's acquire. */
    store_release(cell_at(holds, heap, entry->cell), ref);
    return 0;
}

static void discard(struct holds *holds, struct heap *heap)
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
    free(holds->index);
    free(holds->pages);
    free(holds->free_cells);
    *holds = (struct holds){.client = holds->client,
                            .gc_state = holds->gc_state,
                            .drops = holds->drops,
                            .drop_log = holds->drop_log};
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
    holds_note_gc_state(holds, heap);
    log_drop(holds, entry->cell);
    gc_write_barrier(heap, ref, 0);
    store_release(cell_at(holds, heap, entry->cell), 0);
    holds->free_cells[free_count(holds)] = entry->cell;
    holds->count--;
    erase(holds, entry);
    if (holds->count == 0 && holds->page_count > 1)
        discard(holds, heap);
    return 0;
}

void holds_close(struct holds *holds, struct heap *heap)
{
    discard(holds, heap);
    close_drop_log(holds);
}

/* ---- Fork ---- */

static size_t pages_needed(const struct holds *holds)
{
    return round_up(holds->count, HOLDS_PER_PAGE) / HOLDS_PER_PAGE;
}

/* If the holds would fit in fewer pages, the copy numbers their cells afresh, in the order of the
 * index. Otherwise it keeps the numbers, which spares the child from rewriting a large index. */
static bool copy_is_packed(const struct holds *holds)
{
    return pages_needed(holds) < holds->page_count;
}

bool holds_copy_for(const struct holds *holds, struct heap *heap, uint32_t client, uint32_t **pages)
{
    struct holds copy = {.pages = *pages = calloc(pages_needed(holds), sizeof **pages)};
    for (size_t i = 0; i < pages_needed(holds); i++) {
        if (!copy.pages || !(copy.pages[i] = allocate_page(heap, client))) {
            error_set(ENOMEM, "no memory is left to copy %zu holds to a fork child", holds->count);
            return false;
        }
    }
    bool packed = copy_is_packed(holds);
    uint32_t copied = 0;
    for (const struct hold *hold = holds->index; copied < holds->count; hold++) {
        if (hold->ref) {
            store_release(cell_at(&copy, heap, packed ? copied : hold->cell), hold->ref);
            copied++;
        }
    }
    return true;
}

void holds_shade(const struct holds *holds, struct heap *heap)
{
    for (size_t at = 0; at < holds->index_size; at++)
        gc_write_barrier(heap, 0, holds->index[at].ref);
}

static void pack(struct holds *holds)
{
    uint32_t cell = 0;
    for (struct hold *hold = holds->index; cell < holds->count; hold++)
        if (hold->ref)
            hold->cell = cell++;
    holds->page_count = pages_needed(holds);
    for (uint32_t i = 0; i < free_count(holds); i++)
        holds->free_cells[i] = (uint32_t)holds->page_count * HOLDS_PER_PAGE - 1 - i;
}

void holds_adopt(struct holds *holds, const struct heap *heap, const uint32_t *pages)
{
    if (copy_is_packed(holds))
        pack(holds);
    close_drop_log(holds); /* which is the parent's */
    if (pages) {
        memcpy(holds->pages, pages, holds->page_count * sizeof *pages);
        open_drop_log(holds);
    }
    holds->client = heap->client;
    holds_note_gc_state(holds, heap);
}

void holds_note_gc_state(struct holds *holds, const struct heap *heap)
{
    holds->gc_state = gc_state(heap);
}

bool holds_saw_no_collection(const struct holds *holds, const struct heap *heap)
{
    /* A cycle that is only sweeping has decided already what to keep. */
    uint64_t now = gc_state(heap);
    return !gc_is_marking(holds->gc_state) && gc_cycle(now) == gc_cycle(holds->gc_state);
}

bool holds_are_kept_by_parent(const struct holds *holds, const struct heap *heap)
{
    if (!holds->drop_log)
        return false;
    for (const struct hold *hold = holds->index; hold < holds->index + holds->index_size; hold++)
        if (hold->ref &&
            atomic_load(&holds->drop_log[hold->cell % DROP_LOG_ENTRIES]) > holds->drops)
            return false;
    return client_is_attached(heap, holds->client);
}

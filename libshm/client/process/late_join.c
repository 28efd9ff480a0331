/* The proof that a fork child needs if it joins by itself. */
#include "client/process/late_join.h"

#include <stdlib.h>

#include "client/process/thread.h"
#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/reach/holds.h"

enum { SEARCH_PASSES = 3 };

static bool saw_no_collection(const struct holds *holds, const struct heap *heap)
{
    /* A cycle that is only sweeping has decided already what to keep. */
    uint64_t now = gc_state(heap);
    return !gc_is_marking(holds->gc_state) && gc_cycle(now) == gc_cycle(holds->gc_state);
}

struct search {
    const struct holds *holds;
    const struct heap *heap;
    bool *found; /* one for each entry of the index */
    size_t missing;
};

/* An object that was held at the fork can be freed only once a cycle has ended its marking since,
 * though that cycle may have begun before. So a hold that dates from before any such end is on the
 * very object that was there at the fork. */
static void tick_off(uint32_t client, const _Atomic uint64_t *cells, uint32_t count, void *context)
{
    struct search *search = context;
    const struct holds *holds = search->holds;
    for (uint32_t i = 0; client == holds->client && i < count; i++) {
        uint64_t cell = atomic_load(&cells[i]);
        const struct hold *hold = holds_find(holds, hold_cell_ref(cell));
        if (hold && !search->found[hold - holds->index] &&
            hold_cell_dates_from(cell, holds->gc_state, gc_state(search->heap))) {
            search->found[hold - holds->index] = true;
            search->missing--;
        }
    }
}

/* True if the parent is attached, and has held each of these objects ever since the fork. */
static bool are_kept_by_parent(const struct holds *holds, const struct heap *heap)
{
    struct search search = {holds, heap, calloc(holds->index_size, sizeof(bool)), holds->count};
    /* A pass misses a hold that the parent moves to another cell meanwhile. */
    for (unsigned pass = 0; search.found && search.missing > 0 && pass < SEARCH_PASSES; pass++)
        holds_each(heap, tick_off, &search);
    free(search.found);
    return search.missing == 0 && client_is_attached(heap, holds->client);
}

bool late_join_is_safe(const shm_heap *handle)
{
    const struct holds *holds = &handle->holds;
    /* Whatever an open section has borrowed is not on record, so then only the absence of any
     * collection is proof. */
    if (threads_have_section(handle))
        return saw_no_collection(holds, &handle->heap);
    return holds->count == 0 || saw_no_collection(holds, &handle->heap) ||
           are_kept_by_parent(holds, &handle->heap);
}

/* Quick holds: what takes the handle's mutex. */
#include "client/handle/quick_holds.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "client/handle/handle.h"
#include "heap/reach/barrier.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"

enum { SPINS_BEFORE_NAPPING = 200 };

/* The owner has the lock for a few instructions, and wakes no one. */
static void lock(struct quick_holds *quick)
{
    for (unsigned tries = 0; !quick_holds_try_lock(quick); tries++) {
        if (tries < SPINS_BEFORE_NAPPING)
            cpu_relax();
        else
            futex_wait(&quick->locked, 1, MILLISECOND / 20);
    }
}

static void lock_all(shm_heap *handle)
{
    for (struct quick_holds *quick = handle->quick_holds; quick; quick = quick->next)
        lock(quick);
}

void quick_holds_unlock_all(shm_heap *handle)
{
    for (struct quick_holds *quick = handle->quick_holds; quick; quick = quick->next)
        quick_holds_unlock(quick);
}

struct quick_holds *quick_holds_open(shm_heap *handle, uint32_t thread)
{
    struct heap *heap = &handle->heap;
    if (!holds_may_keep_page(heap, thread))
        return NULL;
    int saved = errno;
    struct quick_holds *quick = aligned_alloc(CACHE_LINE, sizeof *quick);
    uint32_t page = quick ? holds_allocate_page(heap, heap->client) : 0;
    errno = saved;
    if (!page) {
        free(quick);
        return NULL;
    }
    memset(quick, 0, sizeof *quick);
    quick->page = page;
    quick->cells = holds_cells_of_page(heap, page);
    pthread_mutex_lock(&handle->mutex);
    quick->next = handle->quick_holds;
    handle->quick_holds = quick;
    pthread_mutex_unlock(&handle->mutex);
    return quick;
}

/* Empties a cell, if it is not empty, into the table. False with the error set. */
static bool move_to_table(shm_heap *handle, struct quick_holds *quick, size_t index)
{
    uint64_t cell = load_relaxed(&quick->copy[index]);
    if (!cell)
        return true;
    if (holds_add(&handle->holds, &handle->heap, cell) != 0)
        return false;
    /* The collector may have passed the new cell, and may not reach the old one in time. */
    full_fence();
    gc_write_barrier(&handle->heap, 0, hold_cell_ref(cell));
    quick_holds_empty(quick, hold_cell_ref(cell));
    return true;
}

static bool move_all_to_table(shm_heap *handle, struct quick_holds *quick)
{
    for (size_t index = 0; index < HOLDS_PER_PAGE; index++)
        if (!move_to_table(handle, quick, index))
            return false;
    return true;
}

void quick_holds_close(shm_heap *handle, struct quick_holds *quick)
{
    struct saved_error earlier;
    error_save(&earlier);
    pthread_mutex_lock(&handle->mutex);
    if (move_all_to_table(handle, quick)) {
        struct quick_holds **at = &handle->quick_holds;
        while (*at != quick)
            at = &(*at)->next;
        *at = quick->next;
        holds_free_page(&handle->heap, quick->page);
        free(quick);
    }
    pthread_mutex_unlock(&handle->mutex);
    error_restore(&earlier);
}

int quick_holds_add_slowly(shm_heap *handle, struct quick_holds *own, shm_ref ref)
{
    uint64_t state = gc_state(&handle->heap);
    int result = 0;
    pthread_mutex_lock(&handle->mutex);
    if (!own)
        result = holds_add(&handle->holds, &handle->heap, hold_cell(ref, state));
    else if (move_to_table(handle, own, quick_holds_index(ref)))
        quick_holds_fill(own, ref, state);
    else
        result = -1;
    pthread_mutex_unlock(&handle->mutex);
    return result;
}

static bool take_away(shm_heap *handle, struct quick_holds *quick, shm_ref ref)
{
    if (!quick_holds_have(quick, ref))
        return false;
    holds_note_gc_state(&handle->holds, &handle->heap);
    quick_holds_empty(quick, ref);
    full_fence();
    gc_note_drop(&handle->heap);
    return true;
}

/* The page that had the hold moves to the front, since its thread probably has the next one too. */
static bool drop_from_likely_page(shm_heap *handle, shm_ref ref)
{
    struct quick_holds **at = &handle->quick_holds;
    while (*at && !quick_holds_have(*at, ref))
        at = &(*at)->next;
    struct quick_holds *quick = *at;
    if (!quick)
        return false;
    *at = quick->next;
    quick->next = handle->quick_holds;
    handle->quick_holds = quick;
    lock(quick);
    bool dropped = take_away(handle, quick, ref);
    quick_holds_unlock(quick);
    return dropped;
}

/* While other threads hold and release the same object, its counts move from page to page. Only a
 * search with every page locked can tell that there is none. */
static bool drop_from_any_page(shm_heap *handle, shm_ref ref)
{
    lock_all(handle);
    struct quick_holds *quick = handle->quick_holds;
    while (quick && !take_away(handle, quick, ref))
        quick = quick->next;
    quick_holds_unlock_all(handle);
    return quick != NULL;
}

/* The thread's own page comes first, as on the fast path. A thread that holds an object once more
 * and then releases it so drops the later hold, and leaves the one with the earlier stamp. */
int quick_holds_drop_slowly(shm_heap *handle, struct quick_holds *own, shm_ref ref)
{
    pthread_mutex_lock(&handle->mutex);
    bool dropped = (own && take_away(handle, own, ref)) ||
                   holds_drop(&handle->holds, &handle->heap, ref) ||
                   drop_from_likely_page(handle, ref) || drop_from_any_page(handle, ref);
    pthread_mutex_unlock(&handle->mutex);
    return dropped ? 0
                   : error_set(EINVAL,
                               "this process has no hold on ref %#" PRIx64
                               "; release once for each shm_new, shm_hold and shm_chan_recv",
                               ref);
}

bool quick_holds_gather(shm_heap *handle)
{
    lock_all(handle);
    for (struct quick_holds *quick = handle->quick_holds; quick; quick = quick->next)
        if (!move_all_to_table(handle, quick))
            return false;
    return true;
}

bool quick_holds_forget_parent(shm_heap *handle)
{
    struct holds *holds = &handle->holds;
    bool whole = true;
    for (struct quick_holds *quick; (quick = handle->quick_holds);) {
        for (size_t index = 0; index < HOLDS_PER_PAGE; index++) {
            shm_ref ref = hold_cell_ref(load_relaxed(&quick->copy[index]));
            whole = whole && (!ref || holds_inherit(holds, ref));
        }
        if (gc_sweepgen(quick->gc_state) > gc_sweepgen(holds->gc_state))
            holds->gc_state = quick->gc_state;
        handle->quick_holds = quick->next;
        free(quick);
    }
    return whole;
}

void quick_holds_discard(shm_heap *handle)
{
    for (struct quick_holds *quick; (quick = handle->quick_holds);) {
        handle->quick_holds = quick->next;
        holds_free_page(&handle->heap, quick->page);
        free(quick);
        full_fence();
        gc_note_drop(&handle->heap);
    }
}

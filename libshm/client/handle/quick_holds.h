/* Quick holds: a page of hold cells that one busy thread fills and empties without the handle's
 * mutex.
 *
 * A ref hashes to one cell, which stands for one count of a hold. So the handle's count for an
 * object is that in its table (holds.h), plus one for each thread that has it in a cell. A thread
 * that needs a full cell moves its occupant to the table, where lasting holds therefore end up.
 *
 * Holds belong to the handle, so any thread may release this one's, and a fork takes them all. That
 * is what `locked` is for. The owner only ever tries it, and otherwise takes the handle's mutex.
 * Every other thread has that mutex already, so the owner needs no more while it has it. */
#ifndef SHM_CLIENT_HANDLE_QUICK_HOLDS_H
#define SHM_CLIENT_HANDLE_QUICK_HOLDS_H

#include <shm/shm.h>

#include "heap/base/gc.h"
#include "heap/reach/holds.h"

/* A thread gets a page once it has taken this many holds without one. */
enum { HOLDS_BEFORE_QUICK = 64 };

struct quick_holds {
    _Alignas(CACHE_LINE) _Atomic uint32_t locked;
    uint32_t page;           /* its record */
    _Atomic uint64_t *cells; /* in shared memory */
    uint64_t gc_state;       /* as the thread last saw it; see holds_note_gc_state */
    _Alignas(CACHE_LINE) struct quick_holds *next; /* the handle's list; under its mutex */
    /* A private copy of the cells. A child of a fork with no handlers learns from it what was held
     * at the fork. */
    _Alignas(CACHE_LINE) _Atomic uint64_t copy[HOLDS_PER_PAGE];
};

static inline size_t quick_holds_index(shm_ref ref)
{
    return ref * GOLDEN_RATIO >> (64 - __builtin_ctz(HOLDS_PER_PAGE));
}

static inline bool quick_holds_have(const struct quick_holds *quick, shm_ref ref)
{
    return ref && hold_cell_ref(load_relaxed(&quick->copy[quick_holds_index(ref)])) == ref;
}

static inline bool quick_holds_have_room(const struct quick_holds *quick, shm_ref ref)
{
    return load_relaxed(&quick->copy[quick_holds_index(ref)]) == 0;
}

/* It is a full fence whether or not it succeeds, and callers rely on that. */
static inline bool quick_holds_try_lock(struct quick_holds *quick)
{
    bool locked = atomic_exchange(&quick->locked, 1) == 0;
    fence_after_exchange();
    return locked;
}

static inline void quick_holds_unlock(struct quick_holds *quick)
{
    store_release(&quick->locked, 0); /* Pairs with the exchange in quick_holds_try_lock. */
}

/* Fills the empty cell of `ref`, as holds_add does. `state` is the collector's, read since the
 * object has been in a hazard. */
static inline void quick_holds_fill(struct quick_holds *quick, shm_ref ref, uint64_t state)
{
    uint64_t cell = hold_cell(ref, state);
    quick->gc_state = state;
    /* Commit point. Pairs with the collector's acquire. */
    store_release(&quick->cells[quick_holds_index(ref)], cell);
    store_relaxed(&quick->copy[quick_holds_index(ref)], cell);
}

static inline void quick_holds_empty(struct quick_holds *quick, shm_ref ref)
{
    store_relaxed(&quick->copy[quick_holds_index(ref)], 0);
    /* Commit point. It needs no barrier, for the reason given in mark_snapshot. */
    store_release(&quick->cells[quick_holds_index(ref)], 0);
}

/* Gives a thread its page, or returns NULL, with no error set, if it must do without. */
struct quick_holds *quick_holds_open(shm_heap *handle, uint32_t thread);

/* Moves a thread's holds to the table, and frees its page. If the table has no room, the page stays
 * with the handle. */
void quick_holds_close(shm_heap *handle, struct quick_holds *quick);

/* These two do what holds_add and holds_drop do, whoever has the hold. They take the handle's
 * mutex. `own` is the calling thread's page, or NULL. */
int quick_holds_add_slowly(shm_heap *handle, struct quick_holds *own, shm_ref ref);
int quick_holds_drop_slowly(shm_heap *handle, struct quick_holds *own, shm_ref ref);

/* Before a fork, with the handle's mutex: locks every page, and moves all holds to the table.
 * False, with the error set, if some do not fit. The pages are locked either way, until the parent
 * calls quick_holds_unlock_all. */
bool quick_holds_gather(shm_heap *handle);
void quick_holds_unlock_all(shm_heap *handle);

/* In a fork child that has not joined: puts what the pages had at the fork in the table, and
 * forgets them. False if a hold was lost for lack of private memory. */
bool quick_holds_forget_parent(shm_heap *handle);

/* At a detach: drops every quick hold, and frees all pages. */
void quick_holds_discard(shm_heap *handle);

#endif

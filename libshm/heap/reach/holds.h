/* The cells in which clients record their holds. An empty cell is 0. */
#ifndef SHM_HEAP_REACH_HOLDS_H
#define SHM_HEAP_REACH_HOLDS_H

#include "heap/base/gc.h"

/* `state` is the collector's, read since the object was made. */
static inline uint64_t hold_cell(uint64_t ref, uint64_t state)
{
    return (uint64_t)(gc_sweepgen(state) | HOLD_STAMPED) << HOLD_STAMP_SHIFT | ref;
}

static inline uint64_t hold_cell_ref(uint64_t cell)
{
    return cell & (((uint64_t)1 << HOLD_STAMP_SHIFT) - 1);
}

/* How many cycles have ended their marking since the hold was taken, as of the state `now`. */
static inline uint32_t hold_cell_age(uint64_t cell, uint64_t now)
{
    return (gc_sweepgen(now) - (uint32_t)(cell >> HOLD_STAMP_SHIFT)) % HOLD_STAMPED;
}

/* False if a cycle may have ended its marking between the collector's state `then` and the taking
 * of the hold. `now` is the state as read after the cell. */
static inline bool hold_cell_dates_from(uint64_t cell, uint64_t then, uint64_t now)
{
    uint32_t stamp = (uint32_t)(cell >> HOLD_STAMP_SHIFT);
    return stamp & HOLD_STAMPED &&
           (stamp - gc_sweepgen(then) - 1) % HOLD_STAMPED >= gc_sweepgen(now) - gc_sweepgen(then);
}

typedef void (*holds_visitor)(uint32_t client, const _Atomic uint64_t *cells, uint32_t count,
                              void *context);

/* Visits each block of cells of each attached client. It takes no lock and writes nothing. A page
 * that its client frees meanwhile may be read as whatever replaces it. */
void holds_each(const struct heap *heap, holds_visitor visit, void *context);

/* Gives a client a page of empty cells, even past the limit. Returns its record, or 0. */
uint32_t holds_allocate_page(struct heap *heap, uint32_t client);
_Atomic uint64_t *holds_cells_of_page(const struct heap *heap, uint32_t record);

/* Drops the holds in a page of the caller's, and frees it. */
void holds_free_page(struct heap *heap, uint32_t record);

/* Whether the client or thread in this slot may keep a page that it does not need, though it may
 * then stay idle for good. Those in the lowest slots may. */
bool holds_may_keep_page(const struct heap *heap, uint32_t slot);

/* Frees a page of holds, unless its client is attached. False if its chunk is busy. */
bool holds_free_if_orphaned(struct heap *heap, uint32_t record);

#endif

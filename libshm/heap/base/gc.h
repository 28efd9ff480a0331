/* The collector's state, as mutators and sweepers read it. docs/architecture.md has the argument
 * for why the barrier, the hazards and the wait for open sections are enough. */
#ifndef SHM_HEAP_BASE_GC_H
#define SHM_HEAP_BASE_GC_H

#include "heap/base/heap.h"

/* Sequentially consistent, so that it is ordered after the store that opens a section. */
static inline uint64_t gc_state(const struct heap *heap)
{
    return atomic_load(&heap->header->gc.state);
}

static inline enum gc_phase gc_phase(uint64_t state)
{
    return (enum gc_phase)(state & ((1U << GC_PHASE_BITS) - 1));
}

static inline uint64_t gc_cycle(uint64_t state)
{
    return state >> GC_PHASE_BITS;
}

/* The colour that means black. It alternates from cycle to cycle, so starting a cycle turns every
 * black object white without writing to any of them. */
static inline uint8_t gc_black(uint64_t state)
{
    return gc_cycle(state) % 2 ? SLOT_ODD : SLOT_EVEN;
}

static inline bool gc_is_black(uint8_t slot, uint64_t state)
{
    return (slot & SLOT_COLOUR) == gc_black(state);
}

/* True for a collected object that the cycle has not reached. Grey is neither black nor white. */
static inline bool gc_is_white(uint8_t slot, uint64_t state)
{
    return (slot & SLOT_COLOUR) == (gc_black(state) ^ SLOT_COLOUR);
}

static inline uint8_t gc_recolour(uint8_t slot, uint8_t colour)
{
    return (uint8_t)((slot & ~SLOT_COLOUR) | colour);
}

static inline bool gc_is_marking(uint64_t state)
{
    return gc_phase(state) == GC_MARK;
}

/* The latest cycle whose marking is over. */
static inline uint32_t gc_sweepgen(uint64_t state)
{
    return (uint32_t)(gc_cycle(state) - gc_is_marking(state));
}

static inline uint64_t gc_cycles_completed(uint64_t state)
{
    return gc_cycle(state) - (gc_phase(state) != GC_IDLE);
}

/* Garbage that a sweep had to leave out looks black in the next cycle, and is freed in the one
 * after. Until then its references may dangle, and the stopped sweeper that had it locked may free
 * it at any moment. */
static inline bool gc_may_have_stale_garbage(const struct heap *heap, uint64_t state)
{
    uint64_t unswept = load_acquire(&heap->header->gc.unswept_cycle);
    return unswept != 0 && gc_cycles_completed(state) < unswept + 2;
}

/* Follows the sequentially consistent store that dropped a reference. Either the next cycle sees
 * that store, or it has claimed the earlier drops already and so is followed by another. */
static inline void gc_note_drop(const struct heap *heap)
{
    if (unlikely(atomic_load(&heap->header->gc.dropped) != DROPS_NEW))
        atomic_store(&heap->header->gc.dropped, DROPS_NEW);
}

#endif

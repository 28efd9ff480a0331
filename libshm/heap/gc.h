/* The collector's state, as mutators and sweepers read it. docs/architecture.md has the argument
 * for why the barrier and the two waits for open sections are enough. */
#ifndef SHM_HEAP_GC_H
#define SHM_HEAP_GC_H

#include "heap/heap.h"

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

static inline uint8_t gc_recolour(uint8_t slot, uint8_t colour)
{
    return (uint8_t)((slot & ~SLOT_COLOUR) | colour);
}

static inline bool gc_is_marking(uint64_t state)
{
    return gc_phase(state) == GC_PREPARE || gc_phase(state) == GC_MARK;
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

#endif

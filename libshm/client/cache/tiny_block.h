/* The tiny block that a thread is filling.
 *
 * A block is black during the cycle in which it was made, so the collector neither frees it nor
 * writes its slot byte. Objects may therefore be added to it until the next cycle begins. */
#ifndef SHM_CLIENT_CACHE_TINY_BLOCK_H
#define SHM_CLIENT_CACHE_TINY_BLOCK_H

#include <shm/inline.h>

#include "heap/reach/barrier.h"

enum { TINY_GRANULES = TINY_BLOCK / TINY_GRANULE, LARGEST_TINY = TINY_BLOCK - TINY_GRANULE };

struct tiny_block {
    struct shm_inline_slot slot;
    uint64_t cycle; /* in which it was made */
    uint32_t room;  /* granules that are left */
};

/* The bit of a block's slot byte for an object that ends after this many granules. */
static inline uint8_t tiny_end_bit(uint32_t granules_used)
{
    return (uint8_t)(1U << (SLOT_TINY_SHIFT + granules_used - 1));
}

/* Goes on with a new block that has one object, if that leaves more room than the present one. */
static inline void tiny_block_offer(struct tiny_block *tiny, struct shm_inline_slot slot,
                                    uint32_t granules, uint64_t cycle)
{
    if (TINY_GRANULES - granules > tiny->room) {
        tiny->slot = slot;
        tiny->cycle = cycle;
        tiny->room = TINY_GRANULES - granules;
    }
}

/* Adds an object, and leaves it in the thread's first hazard. Returns 0 if it cannot. */
static inline shm_ref tiny_block_add(struct tiny_block *tiny, const struct heap *heap,
                                     struct thread *thread, size_t size, uint32_t granules)
{
    uint32_t used = TINY_GRANULES - tiny->room;
    bool misaligned = size == sizeof(uint64_t) && used * TINY_GRANULE % sizeof(uint64_t) != 0;
    if (granules > tiny->room || misaligned)
        return 0;
    shm_ref ref = 0;
    hazard_set(thread, tiny->slot.ref);
    if (gc_cycle(gc_state(heap)) == tiny->cycle) {
        ref = tiny->slot.ref + used * TINY_GRANULE;
        atomic_fetch_or(tiny->slot.slot, tiny_end_bit(used + granules));
    }
    tiny->room = ref ? tiny->room - granules : 0;
    hazard_set_unfenced(thread, ref);
    return ref;
}

#endif

/* The write barrier, which every change of a reference runs. */
#ifndef SHM_HEAP_BARRIER_H
#define SHM_HEAP_BARRIER_H

#include "heap/gc.h"

/* Makes sure that the collector visits `ref`, if it is a collected object. */
void gc_shade(struct heap *heap, uint64_t ref);

/* The write barrier shades both the reference that is removed and the one that is added. Call it
 * inside a section, before the store that replaces `removed` by `added`. A kill between the barrier
 * and the store then only keeps an object alive for one more cycle. */
static inline void gc_write_barrier(struct heap *heap, uint64_t removed, uint64_t added)
{
    _Atomic uint32_t *dropped = &heap->header->gc.dropped;
    if (unlikely(gc_is_marking(gc_state(heap)))) {
        gc_shade(heap, removed);
        gc_shade(heap, added);
    }
    if (removed && unlikely(!load_relaxed(dropped)))
        store_relaxed(dropped, 1);
}

#endif

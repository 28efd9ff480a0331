/* Hazards and the write barrier: how a call changes references without ever holding up the
 * collector.
 *
 * A thread may be stopped anywhere in a call for any number of cycles, and then make a store whose
 * barrier ran long before. So it first publishes the references that it is about to use in its
 * slot's hazards, and the collector marks those in every cycle. A call goes like this:
 *
 *   1. hazards_set
 *   2. Check that each reference is still valid, since it was not protected when it was read.
 *   3. gc_write_barrier
 *   4. Make the store.
 *   5. hazards_clear
 *
 * The functions here are the only writers of a live thread's hazards. */
#ifndef SHM_HEAP_REACH_BARRIER_H
#define SHM_HEAP_REACH_BARRIER_H

#include "heap/base/gc.h"

/* The last store is sequentially consistent, as is gc_state. So either a cycle sees the hazards, or
 * the thread sees that the cycle has begun. That holds for the first hazard too, because
 * mark_hazards reads the second one before it. */
static inline void hazards_set(struct thread *thread, uint64_t first, uint64_t second)
{
    store_release(&thread->hazards[0], first);
    atomic_exchange(&thread->hazards[1], second);
}

/* Pairs with the acquire in mark_hazards. A collector that finds them clear sees the store. */
static inline void hazards_clear(struct thread *thread)
{
    for (unsigned i = 0; i < HAZARDS; i++)
        store_release(&thread->hazards[i], 0);
}

/* These two use only the first hazard, and make no fence. They are for a caller that makes the
 * object itself or holds it, and that has a fence of its own before it relies on the hazard. */
static inline void hazard_set_unfenced(struct thread *thread, uint64_t ref)
{
    store_release(&thread->hazards[0], ref);
}

static inline void hazard_clear(struct thread *thread)
{
    store_release(&thread->hazards[0], 0);
}

/* As hazards_set, but it leaves the second hazard as it is. */
static inline void hazard_set(struct thread *thread, uint64_t ref)
{
    atomic_store(&thread->hazards[0], ref);
}

/* Makes sure that the collector visits `ref`, if it is a collected object. Something must keep the
 * object alive until this returns: a hazard, or a hold of the caller's. */
void gc_shade(struct heap *heap, uint64_t ref);

/* Follows the making of garbage that may look black in the next cycle, and so needs two. */
void gc_note_stale_garbage(struct heap *heap);

/* A tiny object has no colour of its own. If it has a finalizer, gc_shade therefore also sets a bit
 * that its ref and the cycle select. Other refs select the same bit, but different ones in each
 * cycle. The broker clears the bits before a cycle in which it will read them. */
bool gc_may_have_shaded_tiny(const struct heap *heap, uint64_t ref);
void gc_forget_shaded_tiny(struct heap *heap);

/* The hybrid write barrier. It comes before the store that replaces `removed` by `added`, so a kill
 * between the two only keeps an object for one more cycle. */
static inline void gc_write_barrier(struct heap *heap, uint64_t removed, uint64_t added)
{
    if (unlikely(gc_is_marking(gc_state(heap)))) {
        gc_shade(heap, removed);
        gc_shade(heap, added);
    }
}

#endif

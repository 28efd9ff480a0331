/* A thread's state in each heap that it uses: how its mcache is found, made and given up. */
#ifndef SHM_CLIENT_THREAD_H
#define SHM_CLIENT_THREAD_H

#include "client/mcache.h"

/* Unlike the mcache, this survives a fork. */
struct thread_state {
    /* Under the process's lock. */
    _Atomic(shm_heap *) handle; /* NULL once the heap is detached; the thread then frees this */
    struct thread_state *next_in_heap;

    struct thread_state *next_in_thread;
    struct mcache *cache;
    uint32_t slot;  /* in the heap's table of threads; 0 if it has none */
    uint64_t depth; /* of nested sections */
};

/* The mcache that this thread used last, or one that belongs to no heap. Never NULL. */
extern _Thread_local struct mcache *thread_cache
    __attribute__((tls_model("initial-exec"), visibility("hidden")));

struct mcache *thread_find_cache(shm_heap *handle);

/* This thread's mcache for a writable heap, or NULL with the error set. */
static inline struct mcache *mcache_of(shm_heap *handle)
{
    struct mcache *cache = thread_cache;
    return likely(handle && cache->fast_handle == handle) ? cache : thread_find_cache(handle);
}

static inline void section_enter(struct mcache *cache)
{
    /* Sequentially consistent, as is gc_state: either the broker sees the section, or the section
     * sees the phase that the broker set before it looked. */
    if (cache->state->depth++ == 0)
        atomic_store(cache->section, atomic_load(&cache->heap->header->gc.epoch));
}

static inline void section_leave(struct mcache *cache)
{
    /* Pairs with the load in the broker's wait for sections. */
    if (--cache->state->depth == 0)
        store_release(cache->section, 0);
}

bool threads_set_up(void);

/* The rest are called under the process's lock. */

/* Flushes the caches of all this process's threads and frees their slots. */
void threads_detach(shm_heap *handle);

/* In a fork child: drops the other threads, and this thread's claim to its parent's slot. */
void threads_forget_parent(shm_heap *handle);

/* The epoch of this thread's open section, or 0. */
uint64_t thread_open_section(shm_heap *handle);

/* In a fork child: adopts the slot, if any, that carries a copy of that section. */
void thread_inherit_slot(shm_heap *handle, uint32_t slot);

#endif

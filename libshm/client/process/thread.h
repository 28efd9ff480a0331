/* A thread's state in each heap that it uses: how its mcache is made and given up. */
#ifndef SHM_CLIENT_PROCESS_THREAD_H
#define SHM_CLIENT_PROCESS_THREAD_H

#include "client/cache/mcache.h"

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
static inline struct mcache *thread_cache(void)
{
    return (struct mcache *)shm_inline_cache_1;
}

static inline void thread_set_cache(struct mcache *cache)
{
    shm_inline_cache_1 = &cache->fast;
}

static inline void section_enter(struct mcache *cache)
{
    /* Either the broker sees the section, or the section's loads see all that came before the
     * broker looked: the phase that it had set, and the removal of any reference. */
    if (cache->state->depth++ == 0)
        store_fenced(&cache->slot->section, atomic_load(&cache->heap->header->gc.epoch));
}

static inline void section_leave(struct mcache *cache)
{
    /* Pairs with the load in the broker's wait for sections. */
    if (--cache->state->depth == 0)
        store_release(&cache->slot->section, 0);
}

/* This thread's state in a heap, or NULL if it has not used the heap. */
struct thread_state *thread_own_state(const shm_heap *handle);

/* Has `on_thread_exit` called when a thread that has used a heap exits. */
bool threads_set_up(void (*on_thread_exit)(void *unused));

/* The rest are called under the process's lock. */

/* Claims a thread slot for a client, reaping dead clients if need be. 0 with the error set. */
uint32_t thread_claim_slot(struct heap *heap, uint32_t client);

/* Gives this thread a slot and an open mcache in a heap that the process has joined. NULL with the
 * error set. */
struct thread_state *thread_open_cache(shm_heap *handle);

/* Gives back all that this thread has, in every heap. */
void thread_close_all(void);

/* Flushes the caches of all this process's threads and frees their slots. */
void threads_detach(shm_heap *handle);

/* In a fork child: drops the other threads, and this thread's claim to its parent's slot. */
void threads_forget_parent(shm_heap *handle);

/* The epoch of this thread's open section, or 0. */
uint64_t thread_open_section(shm_heap *handle);

/* In a fork child: zeroes this thread's mcache, where the kernel has not. */
void thread_wipe_cache(const shm_heap *handle);

/* In a fork child that has not joined: whether the thread that forked has a section open. */
bool threads_have_section(const shm_heap *handle);

/* In a fork child: gives that thread the slot, if not 0, that carries a copy of its section. */
void threads_inherit_section(shm_heap *handle, uint32_t slot);

#endif

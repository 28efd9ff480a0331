/* The table of threads. A thread is alive for as long as it keeps its slot and its client lives. */
#ifndef SHM_HEAP_BASE_THREADS_H
#define SHM_HEAP_BASE_THREADS_H

#include "heap/base/clients.h"

/* True if the slot belongs to a thread of a client that is attached. */
static inline bool thread_is_attached(const struct heap *heap, const struct thread *thread)
{
    uint32_t client = atomic_load(&thread->client);
    return client && client_is_attached(heap, client);
}

static inline uint64_t thread_identity(const struct heap *heap, uint32_t thread)
{
    return THREAD_IDENTITY | load_acquire(&heap->threads[thread].incarnation) * THREAD_SLOTS |
           thread;
}

/* The client of the thread with this identity, or 0 if that thread has given up its slot. */
static inline uint32_t thread_identity_client(const struct heap *heap, uint64_t identity)
{
    uint32_t thread = identity % THREAD_SLOTS;
    if (thread >= heap_thread_count(heap))
        return 0;
    uint32_t client = load_acquire(&heap->threads[thread].client);
    return thread_identity(heap, thread) == identity ? client : 0;
}

/* Claims a thread slot for a client. Returns its number, or 0 if all are taken. */
uint32_t thread_claim(struct heap *heap, uint32_t client);

/* The live client of a section that began before `epoch`, or 0. */
uint32_t client_with_older_section(struct heap *heap, uint64_t epoch);

/* Gives up the slot of a thread that owns no span. See also thread_end. */
void thread_leave(struct heap *heap, uint32_t thread);

#endif

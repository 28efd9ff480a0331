/* The table of threads. */
#include "heap/base/threads.h"

uint32_t thread_claim(struct heap *heap, uint32_t client)
{
    for (uint32_t slot = 1; slot < THREAD_SLOTS; slot++) {
        uint32_t none = 0;
        if (load_relaxed(&heap->threads[slot].client) != 0)
            continue;
        atomic_raise(&heap->header->thread_count, slot + 1);
        if (atomic_compare_exchange_strong(&heap->threads[slot].client, &none, client))
            return slot;
    }
    return 0;
}

uint32_t client_with_older_section(struct heap *heap, uint64_t epoch)
{
    for (uint32_t slot = 1, count = heap_thread_count(heap); slot < count; slot++) {
        const struct thread *thread = &heap->threads[slot];
        uint64_t section = atomic_load(&thread->section);
        uint32_t client = atomic_load(&thread->client);
        if (section != 0 && section < epoch && client && client_is_alive(heap, client))
            return client;
    }
    return 0;
}

void thread_leave(struct heap *heap, uint32_t thread)
{
    struct thread *slot = &heap->threads[thread];
    store_release(&slot->budget, 0);
    store_release(&slot->section, 0);
    store_release(&slot->ticket, 0);
    for (unsigned i = 0; i < HAZARDS; i++)
        store_release(&slot->hazards[i], 0);
    for (unsigned i = 0; i < PINS; i++)
        store_release(&slot->pins[i], 0);
    /* The mutexes that the thread holds can be taken over from here on. Pairs with the acquire in
     * thread_identity. */
    store_release(&slot->incarnation, load_relaxed(&slot->incarnation) + 1);
    /* Pairs with the compare-and-swap in thread_claim. */
    store_release(&slot->client, 0);
}

/* Asking the broker for work. */
#include "heap/base/mailbox.h"

#include "heap/base/gc.h"
#include "os/futex.h"

void mailbox_ring(struct heap *heap)
{
    atomic_fetch_add(&heap->header->mailbox.bell, 1);
    futex_wake_all(&heap->header->mailbox.bell);
}

void mailbox_answer(struct heap *heap)
{
    atomic_fetch_add(&heap->header->mailbox.answers, 1);
    futex_wake_all(&heap->header->mailbox.answers);
}

uint64_t mailbox_request_cycle(struct heap *heap)
{
    _Atomic uint64_t *wanted = &heap->header->gc.wanted;
    uint64_t cycle = gc_cycle(gc_state(heap)) + 1;
    uint64_t seen = atomic_load(wanted);
    while (seen < cycle) {
        if (atomic_compare_exchange_weak(wanted, &seen, cycle)) {
            mailbox_ring(heap);
            break;
        }
    }
    return cycle;
}

uint64_t mailbox_request_trim(struct heap *heap)
{
    uint64_t trim = atomic_fetch_add(&heap->header->mailbox.trims_wanted, 1) + 1;
    mailbox_ring(heap);
    return trim;
}

/* The client's side of pacing. */
#include "client/cache/pace.h"

#include "client/handle/broker_wait.h"
#include "heap/base/gc.h"
#include "heap/base/mailbox.h"

/* A running broker shows itself at least three times as often as this. */
enum { PATIENCE_MS = 300 };

static void add_and_ring(struct heap *heap, _Atomic uint64_t *count, uint64_t bytes,
                         uint64_t trigger)
{
    uint64_t before = atomic_fetch_add(count, bytes);
    if (before < trigger && before + bytes >= trigger)
        mailbox_ring(heap);
}

void pace_report(struct pace *pace, struct heap *heap)
{
    struct gc *gc = &heap->header->gc;
    add_and_ring(heap, &gc->allocated, pace->unreported, load_relaxed(&gc->trigger));
    pace->unreported = 0;
}

/* One object is always allowed, however large it is. */
static bool is_too_far_ahead(const struct heap *heap, uint64_t bytes)
{
    const struct gc *gc = &heap->header->gc;
    uint64_t allowance = load_relaxed(&gc->bulky_allowance);
    uint64_t pending = load_relaxed(&gc->bulky_pending);
    return allowance > 0 && pending > 0 && pending + bytes > allowance &&
           (atomic_load(&gc->dropped) || gc_phase(gc_state(heap)) != GC_IDLE);
}

/* The cycle under way usually ends the wait. The one after it always does, so that other threads
 * cannot keep this one waiting by using up each new allowance. */
static void wait_for_collector(shm_heap *handle, uint64_t bytes)
{
    struct heap *heap = &handle->heap;
    uint64_t last_cycle = gc_cycle(gc_state(heap)) + 1;
    struct broker_wait wait;
    broker_wait_begin(&wait, handle, PATIENCE_MS);
    for (;;) {
        uint32_t answer = atomic_load(&heap->header->mailbox.answers);
        uint64_t state = gc_state(heap);
        if (!is_too_far_ahead(heap, bytes) || gc_cycles_completed(state) >= last_cycle ||
            !broker_wait_is_promising(&wait))
            return;
        if (gc_phase(state) == GC_IDLE)
            mailbox_request_cycle(heap);
        broker_wait_nap(heap, answer);
    }
}

void pace_before_bulky(shm_heap *handle, const struct thread *slot, uint64_t bytes)
{
    struct heap *heap = &handle->heap;
    struct gc *gc = &heap->header->gc;
    if (heap_can_never_fit(heap, bytes))
        return;
    /* The collector would in turn wait for a section of this thread's. */
    if (is_too_far_ahead(heap, bytes) && load_relaxed(&slot->section) == 0)
        wait_for_collector(handle, bytes);
    add_and_ring(heap, &gc->bulky_pending, bytes, load_relaxed(&gc->bulky_allowance) / 2);
}

/* The client's side of pacing. */
#include "client/cache/pace.h"

#include "client/cache/grow.h"
#include "client/handle/broker_wait.h"
#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/heap_clock.h"
#include "heap/base/mailbox.h"
#include "os/clock.h"

/* A running broker shows itself at least three times as often as this. */
#define PATIENCE (300 * MILLISECOND)

static void add_and_ring(struct heap *heap, _Atomic uint64_t *count, uint64_t bytes,
                         uint64_t trigger)
{
    uint64_t before = atomic_fetch_add(count, bytes);
    if (before < trigger && before + bytes >= trigger)
        mailbox_ring(heap);
}

void pace_report(struct mcache *cache)
{
    struct gc *gc = &cache->heap->header->gc;
    add_and_ring(cache->heap, &gc->allocated, cache->collected_bytes, load_relaxed(&gc->trigger));
    cache->collected_bytes = 0;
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

static bool collector_can_work(struct heap *heap)
{
    return load_relaxed(&heap->header->mailbox.holdup) == HOLDUP_NONE &&
           broker_silence(heap) < PATIENCE && broker_is_alive(heap);
}

/* The cycle under way usually ends the wait. The one after it always does, so that other threads
 * cannot keep this one waiting by using up each new allowance. */
static void wait_for_collector(struct heap *heap, uint64_t bytes)
{
    struct broker_mailbox *mailbox = &heap->header->mailbox;
    uint64_t last_cycle = gc_cycle(gc_state(heap)) + 1;
    uint64_t progress = load_relaxed(&mailbox->progress);
    for (uint64_t deadline = clock_now() + PATIENCE; clock_now() < deadline;) {
        uint32_t answer = atomic_load(&mailbox->answers);
        uint64_t state = gc_state(heap);
        if (!is_too_far_ahead(heap, bytes) || gc_cycles_completed(state) >= last_cycle ||
            !collector_can_work(heap))
            return;
        if (gc_phase(state) == GC_IDLE)
            mailbox_request_cycle(heap);
        broker_wait_nap(heap, answer);
        if (load_relaxed(&mailbox->progress) != progress) {
            progress = load_relaxed(&mailbox->progress);
            deadline = clock_now() + PATIENCE;
        }
    }
}

void pace_before_bulky(struct mcache *cache, uint64_t bytes)
{
    struct heap *heap = cache->heap;
    struct gc *gc = &heap->header->gc;
    if (grow_is_hopeless(heap, bytes))
        return;
    /* The collector would in turn wait for a section of this thread's. */
    if (is_too_far_ahead(heap, bytes) && load_relaxed(&cache->slot->section) == 0)
        wait_for_collector(heap, bytes);
    add_and_ring(heap, &gc->bulky_pending, bytes, load_relaxed(&gc->bulky_allowance) / 2);
}

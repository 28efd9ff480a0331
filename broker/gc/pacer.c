/* Decides when to collect: on request, after growth, after a client's death, or when the heap has
 * gone quiet. */
#include "broker/gc/pacer.h"

#include "heap/gc.h"
#include "os/clock.h"

/* Less growth than this is not worth a cycle, unless the limit is near. */
#define MIN_GROWTH ((uint64_t)4 << 20)

/* Garbage in a heap where no one allocates is collected after this long. */
#define QUIET_TIME (2 * SECOND)

enum {
    /* The trigger is at least the limit divided by this, so that a nearly full heap is not
     * collected nonstop. */
    MIN_TRIGGER_DIVISOR = 64,
    /* A cycle that growth did not start waits this many times the length of the last one. */
    REST_AFTER_DEATH = 4,
    REST_WHEN_QUIET = 20,
};

static uint64_t choose_trigger(const struct heap *heap, uint64_t allocated, int percent)
{
    uint64_t limit = load_relaxed(&heap->header->mheap.limit);
    uint64_t in_use = heap_bytes_in_use(heap);
    uint64_t room = limit - min_u64(in_use - min_u64(allocated, in_use), limit);
    /* Collect once half of the room that the last cycle left is used, so that clients can allocate
     * from the other half during marking. */
    uint64_t trigger = max_u64(room / 2, limit / MIN_TRIGGER_DIVISOR);
    if (percent < 0)
        return trigger;
    uint64_t marked = min_u64(load_relaxed(&heap->header->gc.marked_bytes), MAX_CAPACITY);
    return min_u64(trigger, max_u64(marked / 128 * (uint64_t)percent / 100 * 128, MIN_GROWTH));
}

static bool is_requested(struct heap *heap)
{
    _Atomic uint64_t *wanted = &heap->header->gc.wanted;
    uint64_t next = gc_cycle(gc_state(heap)) + 1;
    if (atomic_load(wanted) > next) {
        heap_damaged(heap, "a collection far in the future has been asked for");
        atomic_store(wanted, next);
    }
    return atomic_load(wanted) == next;
}

bool pacer_cycle_is_due(struct pacer *pacer, struct heap *heap)
{
    struct gc *gc = &heap->header->gc;
    uint64_t now = clock_now();
    uint64_t allocated = load_relaxed(&gc->allocated);
    uint64_t deaths = load_relaxed(&heap->header->counters.clients_reaped);
    int percent = load_relaxed(&gc->percent);
    if (pacer->ended < pacer->began)
        pacer->ended = pacer->quiet_since = now;
    if (allocated != pacer->allocated || pacer->quiet_since == 0)
        pacer->quiet_since = now;
    pacer->allocated = allocated;

    uint64_t trigger = choose_trigger(heap, allocated, percent);
    if (trigger != load_relaxed(&gc->trigger))
        store_relaxed(&gc->trigger, trigger);

    uint64_t rests = (now - pacer->ended) / max_u64(pacer->ended - pacer->began, 1);
    bool after_death = deaths != pacer->deaths && rests >= REST_AFTER_DEATH;
    bool quiet = percent >= 0 && load_relaxed(&gc->dropped) &&
                 now - pacer->quiet_since >= QUIET_TIME && rests >= REST_WHEN_QUIET;
    bool in_use = load_relaxed(&gc->in_use);
    bool due = is_requested(heap) || (in_use && (allocated >= trigger || after_death || quiet));
    if (due)
        pacer->began = now + 1; /* later than `ended`, even on a coarse clock */
    if (due || !in_use)
        pacer->deaths = deaths;
    return due;
}

/* Decides when to collect: on request, after a client's death, and, if a reference has been
 * dropped, after enough growth or a few seconds. With no drop there can be no garbage. */
#include "broker/gc/pacer.h"

#include "heap/base/gc.h"
#include "os/clock.h"

/* Less growth than this is not worth a cycle, unless the limit is near. */
#define MIN_GROWTH ((uint64_t)4 << 20)

/* Each cycle wakes the broker, which may take a client's processor. So while garbage is made very
 * fast, that minimum rises to what is made in this time. It stops where the garbage would no longer
 * fit in a processor's cache. */
#define SHORTEST_INTERVAL (2 * MILLISECOND)
#define MOST_MIN_GROWTH ((uint64_t)16 << 20)

/* In a small heap, this is enough for several frames or batches to be made during a cycle. */
#define MIN_BULKY_ALLOWANCE ((uint64_t)128 << 20)

#define SHORTEST_DELAY (2 * SECOND)
#define LONGEST_USUAL_DELAY (5 * SECOND)

enum {
    /* The trigger is at least the limit divided by this, so that a nearly full heap is not
     * collected nonstop. */
    MIN_TRIGGER_DIVISOR = 64,
    /* A cycle that growth did not start waits this many times the length of the last one. */
    USUAL_REST = 20,
    LEAST_REST = 3,
    /* Bulky objects get only this part of the growth that the percentage allows. They are made as
     * fast as memory can be written, and add little to the work of marking. */
    BULKY_DIVISOR = 8,
};

static uint64_t allowed_growth(const struct heap *heap, int percent)
{
    uint64_t marked = min_u64(load_relaxed(&heap->header->gc.marked_bytes), MAX_CAPACITY);
    return marked / 128 * (uint64_t)percent / 100 * 128;
}

static uint64_t choose_bulky_allowance(const struct heap *heap, int percent)
{
    if (percent < 0)
        return 0;
    return max_u64(allowed_growth(heap, percent) / BULKY_DIVISOR, MIN_BULKY_ALLOWANCE);
}

static uint64_t choose_trigger(const struct pacer *pacer, const struct heap *heap,
                               uint64_t allocated, int percent)
{
    uint64_t limit = load_relaxed(&heap->header->mheap.limit);
    uint64_t in_use = heap_bytes_in_use(heap);
    uint64_t room = limit - min_u64(in_use - min_u64(allocated, in_use), limit);
    /* Collect once half of the room that the last cycle left is used, so that clients can allocate
     * from the other half during marking. */
    uint64_t trigger = max_u64(room / 2, limit / MIN_TRIGGER_DIVISOR);
    if (percent < 0)
        return trigger;
    uint64_t least = min_u64(max_u64(pacer->recent_growth, MIN_GROWTH), MOST_MIN_GROWTH);
    return min_u64(trigger, max_u64(allowed_growth(heap, percent), least));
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

/* How long a drop waits for a cycle that nothing else starts. An object that is dropped just after
 * a cycle begins is freed after two cycles and this delay. If a cycle takes 1.8 s, that is 9 s, and
 * the scavenger has returned the pages 4 s later. */
static uint64_t delay_after_drop(uint64_t cycle_ns)
{
    uint64_t delay = min_u64(max_u64(USUAL_REST * cycle_ns, SHORTEST_DELAY), LONGEST_USUAL_DELAY);
    return max_u64(delay, LEAST_REST * cycle_ns);
}

static uint64_t publish(_Atomic uint64_t *place, uint64_t value)
{
    if (load_relaxed(place) != value)
        store_relaxed(place, value);
    return value;
}

static bool has_grown_enough(const struct pacer *pacer, struct heap *heap, int percent)
{
    struct gc *gc = &heap->header->gc;
    uint64_t allocated = load_relaxed(&gc->allocated);
    uint64_t trigger = publish(&gc->trigger, choose_trigger(pacer, heap, allocated, percent));
    uint64_t allowance = publish(&gc->bulky_allowance, choose_bulky_allowance(heap, percent));
    /* Clients go on with the second half of the allowance during the cycle. */
    return allocated >= trigger ||
           (allowance > 0 && load_relaxed(&gc->bulky_pending) >= allowance / 2);
}

bool pacer_cycle_is_due(struct pacer *pacer, struct heap *heap, uint64_t now)
{
    struct gc *gc = &heap->header->gc;
    uint64_t deaths = load_relaxed(&heap->header->counters.clients_reaped);
    int percent = load_relaxed(&gc->percent);
    bool in_use = load_relaxed(&gc->in_use);
    bool dropped = in_use && atomic_load(&gc->dropped);
    if (!in_use)
        pacer->deaths = deaths;
    if (!pacer->ended)
        pacer->ended = now;
    if (dropped && !pacer->dropped_since)
        pacer->dropped_since = now;

    bool grown = has_grown_enough(pacer, heap, percent);
    bool after_death = deaths != pacer->deaths && now - pacer->ended >= LEAST_REST * pacer->busy_ns;
    bool overdue = percent >= 0 && now - pacer->dropped_since >= delay_after_drop(pacer->busy_ns);
    bool due = is_requested(heap) || after_death || (dropped && (grown || overdue));
    if (due) {
        uint64_t made = min_u64(load_relaxed(&gc->allocated), MAX_CAPACITY);
        uint64_t growth = made * SHORTEST_INTERVAL / max_u64(now - pacer->began, 1);
        *pacer = (struct pacer){.deaths = deaths, .began = now, .recent_growth = growth};
    }
    return due;
}

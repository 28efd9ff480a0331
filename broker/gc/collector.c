/* The collector's driver. */
#include "broker/gc/collector.h"

#include "broker/gc/finalizers.h"
#include "heap/clients.h"
#include "heap/gc.h"
#include "heap/heap_clock.h"
#include "heap/lock.h"
#include "heap/mailbox.h"
#include "heap/reap.h"
#include "heap/roots.h"
#include "heap/sweep.h"
#include "os/clock.h"

enum { MARK_STEP_REFS = 1 << 17, SWEEP_STEP_SPANS = 1024 };

void collector_init(struct collector *collector, struct heap *heap)
{
    static const enum collector_stage first_stages[] = {
        [GC_IDLE] = STAGE_IDLE,
        [GC_PREPARE] = STAGE_AWAIT_BARRIER,
        [GC_MARK] = STAGE_ROOTS,
        [GC_SWEEP] = STAGE_SWEEP,
    };
    enum gc_phase phase = gc_phase(gc_state(heap));
    *collector = (struct collector){
        .heap = heap,
        .stage = first_stages[phase],
        .must_rescan = phase == GC_MARK,
        .finalizers_waiting = load_relaxed(&heap->header->gc.in_use),
        .mark_began = clock_now(),
    };
    marker_begin(&collector->marker, heap);
}

void collector_destroy(struct collector *collector)
{
    marker_end(&collector->marker);
}

void collector_start(struct collector *collector)
{
    if (collector->stage == STAGE_IDLE)
        collector->stage = STAGE_BEGIN;
}

static void set_phase(struct heap *heap, uint64_t cycle, enum gc_phase phase)
{
    /* Commit point of each phase. Pairs with gc_state. */
    atomic_store(&heap->header->gc.state, cycle << GC_PHASE_BITS | phase);
}

static void next_phase(struct heap *heap, enum gc_phase phase)
{
    set_phase(heap, gc_cycle(gc_state(heap)), phase);
}

static enum step next_stage(struct collector *collector, bool done)
{
    if (!done)
        return STEP_HELD_UP;
    collector->stage++;
    collector->cursor = 0;
    return STEP_WORKED;
}

/* Takes and releases every mcentral's lock, which waits for any client that is still sweeping for
 * the last cycle. They must finish before the next cycle changes which colour is black. */
static bool pass_sweepers(struct heap *heap)
{
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        struct lock *lock = &heap->header->mcentrals[span_class].lock;
        if (!lock_acquire(heap, lock))
            return false;
        lock_release(heap, lock);
    }
    return true;
}

static bool begin(struct heap *heap)
{
    /* Expired roots go first. If one were removed with the barrier on, the barrier would keep its
     * object alive for this cycle. */
    if (heap_clock_passed(heap, atomic_load(&heap->header->roots.next_expiry)))
        roots_expire(heap);
    if (!pass_sweepers(heap))
        return false;
    store_relaxed(&heap->header->gc.allocated, 0);
    store_relaxed(&heap->header->gc.dropped, 0);
    set_phase(heap, gc_cycle(gc_state(heap)) + 1, GC_PREPARE);
    return true;
}

/* Returns a live client that has a section open from before `epoch`, or 0. */
static uint32_t find_older_section(struct heap *heap, uint64_t epoch)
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

/* True once every section that was open at the first call has ended. */
static bool sections_have_ended(struct collector *collector)
{
    struct heap *heap = collector->heap;
    _Atomic uint64_t *epoch = &heap->header->gc.epoch;
    if (collector->epoch == 0)
        collector->epoch = atomic_fetch_add(epoch, 1) + 1;

    uint64_t before = atomic_load(epoch);
    uint32_t client = find_older_section(heap, collector->epoch);
    if (client) {
        store_relaxed(&heap->header->mailbox.holdup_client, client);
        store_relaxed(&heap->header->mailbox.holdup, HOLDUP_SECTION);
        return false;
    }
    if (atomic_load(epoch) != before) /* a fork has copied a section meanwhile */
        return false;
    collector->epoch = 0;
    return true;
}

static bool begin_marking(struct collector *collector)
{
    struct heap *heap = collector->heap;
    if (!sections_have_ended(collector))
        return false;
    /* Dead clients are reaped here, after the cycle has got its number. So if a client dies and
     * someone then asks for a collection, that collection frees what the client held. */
    clients_retire_dead(heap);
    if (!reap_orphans(heap))
        return false;
    next_phase(heap, GC_MARK);
    marker_begin(&collector->marker, heap);
    collector->mark_began = clock_now();
    return true;
}

static enum step rescan(struct collector *collector)
{
    uint32_t count = collector->must_rescan ? heap_span_count(collector->heap) : 0;
    for (uint32_t spans = 0; collector->cursor < count; spans++) {
        if (spans == SWEEP_STEP_SPANS / 16 || !mark_some(&collector->marker, MARK_STEP_REFS))
            return STEP_WORKED;
        mark_span_again(&collector->marker, collector->cursor++);
    }
    collector->must_rescan = false;
    return next_stage(collector, true);
}

static void end_marking(struct collector *collector)
{
    struct gc *gc = &collector->heap->header->gc;
    store_relaxed(&gc->marked_objects, collector->marker.objects);
    store_relaxed(&gc->marked_bytes, collector->marker.bytes);
    store_relaxed(&gc->mark_ns, clock_now() - collector->mark_began);
    marker_end(&collector->marker);
    next_phase(collector->heap, GC_SWEEP);
}

static enum step mark_finalized(struct collector *collector)
{
    if (!mark_some(&collector->marker, MARK_STEP_REFS))
        return STEP_WORKED;
    if (collector->marker.objects != collector->marked_before) {
        collector->marked_before = collector->marker.objects;
        collector->stage = STAGE_ROOT_FINALIZERS;
        return STEP_WORKED;
    }
    end_marking(collector);
    return next_stage(collector, true);
}

static enum step sweep(struct collector *collector)
{
    struct heap *heap = collector->heap;
    uint32_t count = heap_span_count(heap);
    uint32_t end = min_u32(collector->cursor + SWEEP_STEP_SPANS, count);
    if (!sweep_spans(heap, collector->cursor, end, SWEEP_COLLECTED))
        return STEP_HELD_UP;
    collector->cursor = end;
    if (end == count) {
        collector->finalizers_waiting = !finalizers_deliver(heap);
        next_phase(heap, GC_IDLE);
        collector->stage = STAGE_IDLE;
        mailbox_answer(heap);
    }
    return STEP_WORKED;
}

enum step collector_step(struct collector *collector)
{
    struct heap *heap = collector->heap;
    struct marker *marker = &collector->marker;
    switch (collector->stage) {
    case STAGE_IDLE:
        if (collector->finalizers_waiting)
            collector->finalizers_waiting = !finalizers_deliver(heap);
        break;
    case STAGE_BEGIN:
        return next_stage(collector, begin(heap));
    case STAGE_AWAIT_BARRIER:
        return next_stage(collector, sections_have_ended(collector));
    case STAGE_AWAIT_BORROWERS:
        return next_stage(collector, begin_marking(collector));
    case STAGE_ROOTS:
        mark_roots(marker);
        return next_stage(collector, finalizers_mark(marker));
    case STAGE_RESCAN:
        return rescan(collector);
    case STAGE_MARK:
        return mark_some(marker, MARK_STEP_REFS) ? next_stage(collector, true) : STEP_WORKED;
    case STAGE_FIND_FINALIZERS:
        collector->marked_before = marker->objects;
        return next_stage(collector, finalizers_find_due(heap));
    case STAGE_ROOT_FINALIZERS:
        return next_stage(collector, finalizers_mark(marker));
    case STAGE_MARK_FINALIZED:
        return mark_finalized(collector);
    case STAGE_SWEEP:
        return sweep(collector);
    }
    return STEP_IDLE;
}

/* The collector's driver. */
#include "broker/gc/collector.h"

#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/heap_clock.h"
#include "heap/base/lock.h"
#include "heap/base/mailbox.h"
#include "heap/base/threads.h"
#include "heap/reap.h"
#include "heap/span/sweep.h"
#include "heap/table/sample.h"
#include "os/clock.h"

enum { MARK_STEP_REFS = 1 << 17, SWEEP_STEP_SPANS = 1024 };

void collector_init(struct collector *collector, struct heap *heap)
{
    static const enum collector_stage first_stages[1 << GC_PHASE_BITS] = {
        [GC_IDLE] = STAGE_IDLE,
        [GC_MARK] = STAGE_ROOTS,
        [GC_SWEEP] = STAGE_SWEEP,
    };
    enum gc_phase phase = gc_phase(gc_state(heap));
    *collector = (struct collector){
        .heap = heap,
        .stage = first_stages[phase],
        .must_rescan = phase == GC_MARK,
        .mark_began = clock_now(),
    };
    marker_begin(&collector->marker, heap);
    if (collector->must_rescan) /* the black objects that it inherits may be garbage by now */
        gc_note_drop(heap);
}

void collector_destroy(struct collector *collector)
{
    marker_end(&collector->marker);
    backlog_forget(&collector->backlog);
    expiry_memo_forget(&collector->expiries);
}

void collector_start(struct collector *collector)
{
    if (collector->stage == STAGE_IDLE)
        collector->stage = STAGE_BEGIN;
}

static void set_phase(struct heap *heap, uint64_t cycle, enum gc_phase phase)
{
    /* Commit point of each phase. Pairs with gc_state. A thread colours a new object and then reads
     * the state again, so either it sees a new cycle, or that cycle's loads see the colour. */
    store_fenced(&heap->header->gc.state, cycle << GC_PHASE_BITS | phase);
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

static void begin(struct collector *collector)
{
    struct heap *heap = collector->heap;
    struct gc *gc = &heap->header->gc;
    /* Expired roots go first. If one were removed with the barrier on, the barrier would keep its
     * object alive for this cycle. Some roots expire because their owner has died. */
    if (atomic_load(&heap->header->roots.next_expiry))
        clients_retire_dead(heap);
    if (heap_clock_passed(heap, atomic_load(&heap->header->roots.next_expiry)))
        roots_expire(heap, &collector->expiries);
    /* What is dropped once the barrier is on may outlive this cycle, so only the earlier drops are
     * cleared. They are claimed first, so that neither a waiter nor a successor ever finds an idle
     * collector and no drops while there is garbage. */
    uint32_t claimed = DROPS_CLAIMED;
    atomic_store(&gc->dropped, claimed);
    struct tiny_watch tiny;
    tiny_watch_begin(&tiny, heap);
    collector->bulky_bytes = load_relaxed(&gc->bulky_pending);
    store_relaxed(&gc->allocated, 0);
    set_phase(heap, gc_cycle(gc_state(heap)) + 1, GC_MARK);
    atomic_compare_exchange_strong(&gc->dropped, &claimed, DROPS_NONE);
    marker_begin(&collector->marker, heap);
    collector->marker.tiny = tiny;
    collector->audits = (struct kind_audits){0};
    collector->mark_began = clock_now();
}

/* Takes the snapshot that the cycle preserves. A hold can vanish with no barrier, when its client
 * releases it, detaches or dies. So the sections to wait for are chosen only after the holds have
 * been read: any later one can borrow only from what is reachable in the snapshot. */
static void mark_snapshot(struct collector *collector)
{
    struct heap *heap = collector->heap;
    struct gc *gc = &heap->header->gc;
    /* This comes after the cycle has its number, so that what a client had when it died before a
     * request for this cycle does not outlive it. */
    clients_retire_dead(heap);
    if (atomic_load(&heap->header->orphans))
        reap_orphans(heap);
    mark_hazards(&collector->marker);
    mark_roots(&collector->marker);
    atomic_store(&gc->awaited_epoch, atomic_fetch_add(&gc->epoch, 1) + 1);
}

/* True once every section that was open at the snapshot has ended. */
static bool sections_have_ended(struct collector *collector)
{
    struct heap *heap = collector->heap;
    struct gc *gc = &heap->header->gc;
    uint64_t before = atomic_load(&gc->epoch);
    uint32_t client = client_with_older_section(heap, atomic_load(&gc->awaited_epoch));
    if (client) {
        store_relaxed(&heap->header->mailbox.holdup_client, client);
        store_relaxed(&heap->header->mailbox.holdup, HOLDUP_SECTION);
        return false;
    }
    if (atomic_load(&gc->epoch) != before) /* a fork has copied a section meanwhile */
        return false;
    /* A call may have checked a reference just before the last hold on it vanished, and been
     * stopped before its barrier. */
    mark_hazards(&collector->marker);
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

/* Marks until neither the objects nor their finalizers lead to anything new. */
static enum step mark_all(struct collector *collector)
{
    struct marker *marker = &collector->marker;
    if (!mark_some(marker, MARK_STEP_REFS))
        return STEP_WORKED;
    tiny_watch_settle(&marker->tiny, collector->heap);
    uint64_t before = marker->objects + marker->tiny.reached;
    finalizers_mark(marker);
    if (!mark_some(marker, MARK_STEP_REFS) || marker->objects + marker->tiny.reached != before)
        return STEP_WORKED;
    return next_stage(collector, true);
}

struct sample_sweep {
    struct heap *heap;
    bool complete;
};

static void drop_sample_if_white(const struct sample *sample, void *context)
{
    struct sample_sweep *sweep = context;
    if (object_is_white(sweep->heap, sample->object) &&
        !sample_remove(sweep->heap, BROKER_THREAD, sample->object))
        sweep->complete = false;
}

/* Sweepers know nothing of specials, so those of the garbage go before the sweep begins. */
static bool drop_specials(struct collector *collector)
{
    struct sample_sweep sweep = {collector->heap, true};
    if (!finalizers_drop_unreached(&collector->marker) ||
        !samples_each(collector->heap, drop_sample_if_white, &sweep) || !sweep.complete)
        return false;
    end_marking(collector);
    return true;
}

/* A span whose lock a stopped process keeps is left out. */
static void sweep_or_leave_out(struct heap *heap, uint32_t id)
{
    while (!sweep_spans(heap, id, id + 1, SWEEP_COLLECTED)) {
        if (!lock_outwait(heap)) {
            atomic_store(&heap->header->gc.unswept_cycle, gc_cycle(gc_state(heap)));
            return;
        }
    }
}

static enum step sweep(struct collector *collector)
{
    struct heap *heap = collector->heap;
    uint32_t count = heap_span_count(heap);
    uint32_t end = min_u32(collector->cursor + SWEEP_STEP_SPANS, count);
    for (; collector->cursor < end; collector->cursor++)
        sweep_or_leave_out(heap, collector->cursor);
    if (end == count) {
        backlog_forget(&collector->backlog);
        finalizers_deliver(heap, &collector->backlog);
        if (gc_may_have_stale_garbage(heap, gc_cycle(gc_state(heap)) << GC_PHASE_BITS | GC_IDLE))
            gc_note_drop(heap);
        atomic_fetch_sub(&heap->header->gc.bulky_pending, collector->bulky_bytes);
        next_phase(heap, GC_IDLE);
        collector->stage = STAGE_IDLE;
        mailbox_answer(heap);
    }
    return STEP_WORKED;
}

enum step collector_step(struct collector *collector)
{
    struct heap *heap = collector->heap;
    switch (collector->stage) {
    case STAGE_IDLE:
        break;
    case STAGE_BEGIN:
        begin(collector);
        return next_stage(collector, true);
    case STAGE_ROOTS:
        mark_snapshot(collector);
        return next_stage(collector, true);
    case STAGE_AWAIT_SECTIONS:
        return next_stage(collector, sections_have_ended(collector));
    case STAGE_RESCAN:
        return rescan(collector);
    case STAGE_MARK:
    case STAGE_MARK_FINALIZED:
        return mark_all(collector);
    case STAGE_FIND_FINALIZERS:
        return next_stage(collector, finalizers_find_due(&collector->marker));
    case STAGE_AUDIT:
        return kind_audits_step(&collector->audits, heap) ? next_stage(collector, true)
                                                          : STEP_WORKED;
    case STAGE_DROP_SPECIALS:
        return next_stage(collector, drop_specials(collector));
    case STAGE_SWEEP:
        return sweep(collector);
    }
    return STEP_IDLE;
}

bool collector_has_backlog(const struct collector *collector)
{
    return collector->stage == STAGE_IDLE && !backlog_is_empty(&collector->backlog);
}

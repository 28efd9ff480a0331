/* Rewriting the header. */
#include "migrate/header.h"

#include <string.h>

#include "heap/base/gc.h"

/* A reader of release 1.0 may stay attached. It bounds every lookup by the counts of record pages
 * and spans, so it finds nothing as long as it reads zeroes where those were. */
_Static_assert(offsetof(struct heap_header, roots.next_expiry) + sizeof(uint64_t) <=
                       offsetof(struct v1_header, mheap.spaces[SPACE_RECORDS].opened) &&
                   offsetof(struct v1_header, mheap.dead_spans) <=
                       offsetof(struct heap_header, tables),
               "the old counts lie in padding");

static void copy_counters(struct counters *counters, const struct v1_header *old)
{
    counters->bad_frees = old->counters.bad_frees;
    counters->lock_takeovers = old->counters.lock_takeovers;
    counters->clients_reaped = old->counters.clients_reaped;
    counters->broker_starts = old->counters.broker_starts;
    counters->damage_reports = old->counters.damage_reports;
    counters->failed_allocations = old->counters.failed_allocations;
}

/* In both V1_GC_PREPARE and V1_GC_MARK the barrier was on and new objects were black. A broker that
 * inherits GC_MARK takes nothing else for granted. */
static void copy_collector(struct gc *gc, const struct v1_header *old)
{
    static const enum gc_phase phases[] = {[V1_GC_IDLE] = GC_IDLE,
                                           [V1_GC_PREPARE] = GC_MARK,
                                           [V1_GC_MARK] = GC_MARK,
                                           [V1_GC_SWEEP] = GC_SWEEP};
    gc->state = gc_cycle(old->gc.state) << GC_PHASE_BITS | phases[gc_phase(old->gc.state)];
    gc->epoch = old->gc.epoch;
    gc->trigger = old->gc.trigger;
    gc->percent = old->gc.percent;
    gc->in_use = old->gc.in_use;
    gc->dropped = old->gc.in_use ? DROPS_NEW : DROPS_NONE; /* in format 1 this was only a hint */
    gc->allocated = old->gc.allocated;
    gc->wanted = old->gc.wanted;
    gc->marked_objects = old->gc.marked_objects;
    gc->marked_bytes = old->gc.marked_bytes;
    gc->mark_ns = old->gc.mark_ns;
}

void header_rewrite(struct heap *heap, const struct journal *journal)
{
    const struct v1_header *old = &journal->old;
    struct heap_header *header = heap->header;
    memset(&header->reaper, 0, sizeof *header - offsetof(struct heap_header, reaper));
    header->orphans = 1;
    /* Roots expired by the wall clock, and a heap's clock that was never set starts from there. */
    header->clock.recorded = old->mailbox.seen_at;
    copy_counters(&header->counters, old);
    copy_collector(&header->gc, old);

    header->roots.additions = old->roots.additions;
    header->roots.next_expiry = old->roots.next_expiry;
    header->tables[TABLE_ROOTS].cells = old->roots.table;
    header->tables[TABLE_ROOTS].stamp = old->roots.stamp;
    header->tables[TABLE_ROOTS].cells_used = old->roots.cells_used;

    header->mheap.limit = old->mheap.limit;
    header->mheap.span_count = old->mheap.span_count;
    for (enum space space = 0; space < SPACES; space++)
        header->mheap.opened[space] = journal->opened[space];
}

/* Gives unused memory back, in rounds that reap, sweep and scavenge. */
#include "broker/upkeep/reclaim.h"

#include "broker/upkeep/huge_records.h"
#include "broker/upkeep/scavenge.h"
#include "broker/upkeep/strays.h"
#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/base/mailbox.h"
#include "heap/page/dirty.h"
#include "heap/page/fixalloc.h"
#include "heap/page/pagealloc.h"
#include "heap/reap.h"
#include "heap/span/sweep.h"
#include "heap/table/site.h"
#include "heap/table/table.h"
#include "os/clock.h"

/* The rests between sweeps keep their cost to about a hundredth of a core. A free page goes back to
 * the kernel after one to two of the scavenger's intervals. A span that frees have emptied may
 * first have to wait for the longest rest, which makes 14 seconds in all. */
static const struct rest sweep_rest = {100, SECOND, 10 * SECOND};
#define SCAVENGE_INTERVAL (2 * SECOND)
/* After it has met stray pages, the broker takes only short naps for this long. */
#define STRAY_WATCH SECOND
#define STEP_TIME (2 * MILLISECOND)

enum { SWEEP_STEP_SPANS = 4096 };

/* Free pages that are still resident can take the heap's memory over its limit. They are then
 * released without waiting for them to be idle. */
static bool is_over_limit(const struct heap *heap)
{
    return !heap->file_backed && mem_resident_bytes(heap->fd) > heap_limit(heap) + 2 * CHUNK_BYTES;
}

static void begin_round_if_due(struct reclaimer *reclaimer)
{
    const struct broker_mailbox *mailbox = &reclaimer->heap->header->mailbox;
    uint64_t wanted = atomic_load(&mailbox->trims_wanted);
    bool trim = !reclaimer->trim && wanted != atomic_load(&mailbox->trims_done);
    uint64_t now = clock_now();
    bool sweeps = trim || reclaimer->saw_strays || now >= reclaimer->next_sweep;
    bool scavenges = now >= reclaimer->next_scavenge;
    if (!trim && (reclaimer->stage != RECLAIM_NONE || !(sweeps || scavenges)))
        return;
    if (trim && wanted == 0) /* only after damage */
        atomic_store(&reclaimer->heap->header->mailbox.trims_done, 0);
    bool thorough = trim || reclaimer->saw_strays || is_over_limit(reclaimer->heap);
    *reclaimer = (struct reclaimer){
        .heap = reclaimer->heap,
        .stage = sweeps ? RECLAIM_REAP : RECLAIM_SCAVENGE_OBJECTS,
        .sweeps = sweeps,
        .scavenges = scavenges || thorough,
        .effort = thorough ? SCAVENGE_ALL : SCAVENGE_IDLE,
        .next_sweep = reclaimer->next_sweep,
        .next_scavenge = reclaimer->next_scavenge,
        .trim = trim ? wanted : 0,
        .watch_until = reclaimer->watch_until,
    };
}

static void end_round(struct reclaimer *reclaimer)
{
    /* This takes in the pages that were returned, and any that a client of release 1.1 has used. */
    dirty_recount(reclaimer->heap, 0);
    if (reclaimer->trim) {
        atomic_store(&reclaimer->heap->header->mailbox.trims_done, reclaimer->trim);
        mailbox_answer(reclaimer->heap);
    }
    reclaimer->stage = RECLAIM_NONE;
    reclaimer->trim = 0;
    if (reclaimer->sweeps)
        reclaimer->next_sweep = clock_now() + rest_after(sweep_rest, reclaimer->busy_ns);
    if (reclaimer->scavenges)
        reclaimer->next_scavenge = clock_now() + SCAVENGE_INTERVAL;
}

/* Each stage below does a little work, and returns STEP_IDLE when it has no more. Work whose lock
 * is busy is left to the next round. A trim instead waits for the lock and repeats the step, unless
 * the holder turns out to be stopped. */

static bool must_repeat(const struct reclaimer *reclaimer)
{
    return reclaimer->trim && lock_outwait(reclaimer->heap);
}

static enum step reap(struct reclaimer *reclaimer)
{
    if (reclaimer->trim) /* otherwise the upkeep thread asks about clients, at its own pace */
        clients_retire_dead(reclaimer->heap);
    reap_orphans(reclaimer->heap);
    return must_repeat(reclaimer) ? STEP_WORKED : STEP_IDLE;
}

static enum step sweep(struct reclaimer *reclaimer)
{
    uint32_t count = heap_span_count(reclaimer->heap);
    uint32_t end = min_u32(reclaimer->cursor + SWEEP_STEP_SPANS, count);
    while (reclaimer->cursor < end) {
        lock_forget_busy();
        sweep_spans(reclaimer->heap, reclaimer->cursor, reclaimer->cursor + 1, SWEEP_THOROUGH);
        if (must_repeat(reclaimer))
            return STEP_WORKED;
        reclaimer->cursor++;
    }
    return end == count ? STEP_IDLE : STEP_WORKED;
}

static enum step sweep_records(struct reclaimer *reclaimer)
{
    struct heap *heap = reclaimer->heap;
    if (atomic_load(&heap->header->mheap.unfreed_records))
        tables_sweep(heap);
    sites_sweep(heap);
    fixalloc_free_empty_pages(heap);
    return must_repeat(reclaimer) ? STEP_WORKED : STEP_IDLE;
}

static enum step scavenge(struct reclaimer *reclaimer, struct pagealloc *space)
{
    uint64_t until = clock_now() + STEP_TIME;
    uint32_t end =
        reclaimer->effort == SCAVENGE_IDLE ? pagealloc_high_water(space) : pagealloc_opened(space);
    while (reclaimer->scavenges && reclaimer->cursor < end) {
        if (clock_now() >= until ||
            (!scavenge_chunk(reclaimer->heap, space, reclaimer->cursor, reclaimer->effort) &&
             must_repeat(reclaimer)))
            return STEP_WORKED;
        reclaimer->cursor += CHUNK_PAGES;
    }
    return STEP_IDLE;
}

static enum step run_stage(struct reclaimer *reclaimer)
{
    lock_forget_busy();
    switch (reclaimer->stage) {
    case RECLAIM_REAP:
        return reap(reclaimer);
    case RECLAIM_SWEEP:
        return sweep(reclaimer);
    case RECLAIM_SWEEP_RECORDS:
        return sweep_records(reclaimer);
    case RECLAIM_SCAVENGE_OBJECTS:
        return scavenge(reclaimer, &reclaimer->heap->objects);
    case RECLAIM_SCAVENGE_RECORDS:
        return scavenge(reclaimer, &reclaimer->heap->records);
    default:
        if (reclaimer->sweeps)
            reclaimer->cursor = huge_records_next(reclaimer->heap, reclaimer->cursor);
        return reclaimer->cursor ? STEP_WORKED : STEP_IDLE;
    }
}

enum step reclaim_step(struct reclaimer *reclaimer)
{
    /* These come first, because a client can make them about as fast as the kernel zeroes pages. */
    if (strays_remove(reclaimer->heap)) {
        reclaimer->saw_strays = true;
        reclaimer->watch_until = clock_now() + STRAY_WATCH;
        atomic_fetch_add(&reclaimer->heap->header->mailbox.progress, 1);
        return STEP_WORKED;
    }
    begin_round_if_due(reclaimer);
    if (reclaimer->stage == RECLAIM_NONE)
        return clock_now() < reclaimer->watch_until ? STEP_HELD_UP : STEP_IDLE;
    uint64_t began = clock_now();
    enum step step = run_stage(reclaimer);
    reclaimer->busy_ns += clock_now() - began;
    if (reclaimer->trim)
        atomic_fetch_add(&reclaimer->heap->header->mailbox.progress, 1);
    if (step != STEP_IDLE)
        return step;
    reclaimer->cursor = 0;
    if (reclaimer->stage++ == RECLAIM_CONSOLIDATE)
        end_round(reclaimer);
    return STEP_WORKED;
}

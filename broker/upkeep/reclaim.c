/* Gives unused memory back, in rounds that reap, sweep and scavenge. */
#include "broker/upkeep/reclaim.h"

#include <sys/stat.h>

#include "broker/upkeep/huge_records.h"
#include "heap/clients.h"
#include "heap/mailbox.h"
#include "heap/pagealloc.h"
#include "heap/reap.h"
#include "heap/scavenge.h"
#include "heap/site.h"
#include "heap/strays.h"
#include "heap/sweep.h"
#include "os/clock.h"

/* The rests between rounds keep their cost to about a hundredth of a core. The longest rest bounds
 * how long an idle heap takes to shrink: two rests and IDLE_TICKS, or 25 seconds. */
#define SHORTEST_REST SECOND
#define LONGEST_REST (10 * SECOND)
/* After it has met stray pages, the broker takes only short naps for this long. */
#define STRAY_WATCH SECOND
#define STEP_TIME (2 * MILLISECOND)

enum { REST_FACTOR = 100, IDLE_TICKS = 5, SWEEP_STEP_SPANS = 4096, STAT_BLOCK = 512 };

/* Free pages that are still resident can take the heap's memory over its limit. They are then
 * released without waiting for them to be idle. */
static bool is_over_limit(const struct heap *heap)
{
    struct stat file;
    return !heap->file_backed && fstat(heap->fd, &file) == 0 &&
           (uint64_t)file.st_blocks * STAT_BLOCK >
               load_relaxed(&heap->header->mheap.limit) + 2 * CHUNK_BYTES;
}

static void begin_round_if_due(struct reclaimer *reclaimer)
{
    const struct broker_mailbox *mailbox = &reclaimer->heap->header->mailbox;
    uint64_t wanted = atomic_load(&mailbox->trims_wanted);
    bool trim = !reclaimer->trim && wanted != atomic_load(&mailbox->trims_done);
    bool due = reclaimer->saw_strays || clock_now() >= reclaimer->next_round;
    if (!trim && (reclaimer->stage != RECLAIM_NONE || !due))
        return;
    if (trim && wanted == 0) /* only after damage */
        atomic_store(&reclaimer->heap->header->mailbox.trims_done, 0);
    bool thorough = trim || reclaimer->saw_strays || is_over_limit(reclaimer->heap);
    *reclaimer = (struct reclaimer){
        .heap = reclaimer->heap,
        .stage = RECLAIM_REAP,
        .idle_ticks = thorough ? 0 : IDLE_TICKS,
        .trim = trim ? wanted : 0,
        .watch_until = reclaimer->watch_until,
    };
}

static void end_round(struct reclaimer *reclaimer)
{
    if (reclaimer->trim) {
        atomic_store(&reclaimer->heap->header->mailbox.trims_done, reclaimer->trim);
        mailbox_answer(reclaimer->heap);
    }
    uint64_t rest = min_u64(max_u64(REST_FACTOR * reclaimer->busy_ns, SHORTEST_REST), LONGEST_REST);
    reclaimer->stage = RECLAIM_NONE;
    reclaimer->trim = 0;
    reclaimer->next_round = clock_now() + rest;
}

/* Each stage below does a little work, and returns STEP_IDLE when it has no more. If a stopped
 * client is in the way, a trim waits for it. An ordinary round skips that work and leaves it to
 * the next round. */

static enum step reap(struct reclaimer *reclaimer)
{
    clients_retire_dead(reclaimer->heap);
    bool done = scavenge_settle(reclaimer->heap) && reap_orphans(reclaimer->heap) &&
                sites_sweep(reclaimer->heap);
    return done || !reclaimer->trim ? STEP_IDLE : STEP_HELD_UP;
}

static enum step sweep(struct reclaimer *reclaimer)
{
    uint32_t count = heap_span_count(reclaimer->heap);
    uint32_t end = min_u32(reclaimer->cursor + SWEEP_STEP_SPANS, count);
    if (!sweep_spans(reclaimer->heap, reclaimer->cursor, end, SWEEP_THOROUGH) && reclaimer->trim)
        return STEP_HELD_UP;
    reclaimer->cursor = end;
    return end == count ? STEP_IDLE : STEP_WORKED;
}

static enum step scavenge(struct reclaimer *reclaimer, struct pagealloc *space)
{
    struct heap *heap = reclaimer->heap;
    uint64_t until = clock_now() + STEP_TIME;
    bool going = heap->header->mheap.scavenging_pages == 0 || scavenge_settle(heap);
    uint32_t end = reclaimer->idle_ticks ? pagealloc_high_water(space) : pagealloc_opened(space);
    while (going && reclaimer->cursor < end) {
        if (clock_now() >= until)
            return STEP_WORKED;
        going = scavenge_chunk(heap, space, reclaimer->cursor, reclaimer->idle_ticks);
        reclaimer->cursor += going ? CHUNK_PAGES : 0;
    }
    return going || !reclaimer->trim ? STEP_IDLE : STEP_HELD_UP;
}

static enum step run_stage(struct reclaimer *reclaimer)
{
    switch (reclaimer->stage) {
    case RECLAIM_REAP:
        return reap(reclaimer);
    case RECLAIM_SWEEP:
        return sweep(reclaimer);
    case RECLAIM_SCAVENGE_OBJECTS:
        return scavenge(reclaimer, &reclaimer->heap->objects);
    case RECLAIM_SCAVENGE_RECORDS:
        return scavenge(reclaimer, &reclaimer->heap->records);
    default:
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
    if (step != STEP_HELD_UP && reclaimer->trim)
        atomic_fetch_add(&reclaimer->heap->header->mailbox.progress, 1);
    if (step != STEP_IDLE)
        return step;
    reclaimer->cursor = 0;
    if (reclaimer->stage++ == RECLAIM_CONSOLIDATE)
        end_round(reclaimer);
    return STEP_WORKED;
}

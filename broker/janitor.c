/* The janitor. */
#include "broker/janitor.h"

#include <sys/stat.h>

#include "broker/consolidate.h"
#include "heap/clients.h"
#include "heap/mailbox.h"
#include "heap/pagealloc.h"
#include "heap/reap.h"
#include "heap/scavenge.h"
#include "heap/site.h"
#include "heap/sweep.h"
#include "os/clock.h"

/* Rounds take about a hundredth of a core, but an idle heap shrinks within two rests and
 * IDLE_TICKS, which is 25 seconds at most. */
#define SHORTEST_REST SECOND
#define LONGEST_REST (10 * SECOND)
#define STEP_TIME (2 * MILLISECOND)

enum { REST_FACTOR = 100, IDLE_TICKS = 5, SWEEP_STEP_SPANS = 4096, STAT_BLOCK = 512 };

/* Free pages can make the heap's memory exceed its limit. Then they go at once. */
static bool is_over_limit(const struct heap *heap)
{
    struct stat file;
    return !heap->file_backed && fstat(heap->fd, &file) == 0 &&
           (uint64_t)file.st_blocks * STAT_BLOCK >
               load_relaxed(&heap->header->mheap.limit) + 2 * CHUNK_BYTES;
}

static void begin_round_if_due(struct janitor *janitor)
{
    const struct broker_mailbox *mailbox = &janitor->heap->header->mailbox;
    uint64_t wanted = atomic_load(&mailbox->trims_wanted);
    bool trim = !janitor->trim && wanted != atomic_load(&mailbox->trims_done);
    if (!trim && (janitor->chore != CHORE_NONE || clock_now() < janitor->next_round))
        return;
    if (trim && wanted == 0) /* only after damage */
        atomic_store(&janitor->heap->header->mailbox.trims_done, 0);
    *janitor = (struct janitor){
        .heap = janitor->heap,
        .chore = CHORE_REAP,
        .idle_ticks = trim || is_over_limit(janitor->heap) ? 0 : IDLE_TICKS,
        .trim = trim ? wanted : 0,
    };
}

static void end_round(struct janitor *janitor)
{
    if (janitor->trim) {
        atomic_store(&janitor->heap->header->mailbox.trims_done, janitor->trim);
        mailbox_answer(janitor->heap);
    }
    uint64_t rest = min_u64(max_u64(REST_FACTOR * janitor->busy_ns, SHORTEST_REST), LONGEST_REST);
    *janitor = (struct janitor){.heap = janitor->heap, .next_round = clock_now() + rest};
}

/* Each chore does a little, and says STEP_IDLE when it has no more to do. A trim waits for a
 * stopped client; an ordinary round passes on, and the next one tries again. */

static enum step reap(struct janitor *janitor)
{
    clients_retire_dead(janitor->heap);
    bool done =
        scavenge_settle(janitor->heap) && reap_orphans(janitor->heap) && sites_sweep(janitor->heap);
    return done || !janitor->trim ? STEP_IDLE : STEP_HELD_UP;
}

static enum step sweep(struct janitor *janitor)
{
    uint32_t count = heap_span_count(janitor->heap);
    uint32_t end = min_u32(janitor->cursor + SWEEP_STEP_SPANS, count);
    if (!sweep_spans(janitor->heap, janitor->cursor, end, SWEEP_THOROUGH) && janitor->trim)
        return STEP_HELD_UP;
    janitor->cursor = end;
    return end == count ? STEP_IDLE : STEP_WORKED;
}

static enum step scavenge(struct janitor *janitor, struct pagealloc *space)
{
    struct heap *heap = janitor->heap;
    uint64_t until = clock_now() + STEP_TIME;
    bool going = heap->header->mheap.scavenging_pages == 0 || scavenge_settle(heap);
    while (going && janitor->cursor < pagealloc_high_water(space)) {
        if (clock_now() >= until)
            return STEP_WORKED;
        going = scavenge_chunk(heap, space, janitor->cursor, janitor->idle_ticks);
        janitor->cursor += going ? CHUNK_PAGES : 0;
    }
    return going || !janitor->trim ? STEP_IDLE : STEP_HELD_UP;
}

static enum step do_chore(struct janitor *janitor)
{
    switch (janitor->chore) {
    case CHORE_REAP:
        return reap(janitor);
    case CHORE_SWEEP:
        return sweep(janitor);
    case CHORE_SCAVENGE_OBJECTS:
        return scavenge(janitor, &janitor->heap->objects);
    case CHORE_SCAVENGE_RECORDS:
        return scavenge(janitor, &janitor->heap->records);
    default:
        janitor->cursor = consolidate_next(janitor->heap, janitor->cursor);
        return janitor->cursor ? STEP_WORKED : STEP_IDLE;
    }
}

enum step janitor_step(struct janitor *janitor)
{
    begin_round_if_due(janitor);
    if (janitor->chore == CHORE_NONE)
        return STEP_IDLE;
    uint64_t began = clock_now();
    enum step step = do_chore(janitor);
    janitor->busy_ns += clock_now() - began;
    if (step != STEP_HELD_UP && janitor->trim)
        atomic_fetch_add(&janitor->heap->header->mailbox.progress, 1);
    if (step != STEP_IDLE)
        return step;
    janitor->cursor = 0;
    if (janitor->chore++ == CHORE_CONSOLIDATE)
        end_round(janitor);
    return STEP_WORKED;
}

/* Kills of the broker: while it starts, reaps, sweeps and scavenges, and in each phase of a cycle.
 */
#include "broker/upkeep/scavenge.h"
#include "broker/upkeep/strays.h"
#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/base/sizeclasses.h"
#include "heap/page/shard_tx.h"
#include "heap/reap.h"
#include "heap/span/sweep.h"
#include "heap/table/site.h"
#include "tests/crash/inline_broker.h"
#include "tests/crash/scenario.h"

static void take_office(void)
{
    TRACE(inline_broker_begin(&world.view));
}

static void die_in_office(void)
{
    kill_on_entry(take_office, (uintptr_t)trace_end, 1);
}

/* It has one of everything, and is about to free a span under two locks. */
static void own_one_of_everything(void)
{
    warm_up();
    keep(SMALL);
    require_ref(shm_region_alloc(shm_region_new(world.heap), SMALL));
    shm_free(world.heap, require_ref(shm_alloc(world.heap, MEDIUM)));
    shm_free(world.heap, require_ref(shm_alloc(world.heap, LARGE)));
    require_ok(shm_enter(world.heap));
    TRACE(shm_flush(world.heap));
}

static void reap(void)
{
    inline_broker_begin(&world.view);
    kill_on_entry(own_one_of_everything, (uintptr_t)undo_commit_by_store32, 1);
    TRACE(clients_retire_dead(&world.view); reap_orphans(&world.view));
}

/* An emptied span, a partial one whose announcement was lost, and an idle large one. */
static void leave_spans_to_sweep(void)
{
    shm_ref alone = require_ref(shm_alloc(world.heap, SMALL));
    shm_ref last = 0;
    for (size_t i = 0; i < size_classes[size_class_of(MEDIUM)].nelems; i++)
        last = keep(MEDIUM);
    require_ok(shm_flush(world.heap));
    require_ok(shm_free(world.heap, alone));
    world.view.spans[world.view.page_map[last / PAGE_BYTES]].announced = 1;
    require_ok(shm_free(world.heap, strike_out(last)));
    require_ok(shm_free(world.heap, require_ref(shm_alloc(world.heap, LARGE))));
}

static void sweep(void)
{
    inline_broker_begin(&world.view);
    TRACE(sweep_spans(&world.view, 1, heap_span_count(&world.view), SWEEP_THOROUGH));
}

/* Written and freed pages, next to a live object, and a freed page of records. */
static void leave_dirty_pages(void)
{
    shm_ref freed[] = {keep(2 * LARGE), keep(SMALL * 2)};
    keep(LARGE);
    for (size_t i = 0; i < COUNT_OF(freed); i++)
        require_ok(shm_free(world.heap, strike_out(freed[i])));
    require_ok(shm_flush(world.heap));
}

static void scavenge(void)
{
    struct heap *heap = &world.view;
    inline_broker_begin(heap);
    TRACE(scavenge_chunk(heap, &heap->objects, heap->objects.first, 0);
          scavenge_chunk(heap, &heap->records, 0, 0));
}

/* Reading the gap after the header is what tells the broker to look for stray pages. */
static void read_unused_pages(void)
{
    const volatile char *base = world.view.base;
    require_eq(base[OBJECTS_OFFSET / 2] + base[OBJECTS_OFFSET - 1], 0);
}

static void remove_stray_pages(void)
{
    inline_broker_begin(&world.view);
    TRACE(require(strays_remove(&world.view)));
}

/* It leaves a site that a sample names, one that a large object names, and one that nothing does.
 */
static void make_sites(void)
{
    sample_next();
    world.ledger->first = keep(SMALL);
    enter(shm_alloc(world.heap, LARGE), LARGE, 0);
    require_ok(shm_free(world.heap, require_ref(shm_alloc(world.heap, LARGE))));
    TRACE((void)0);
}

static void sweep_sites(void)
{
    inline_broker_begin(&world.view);
    kill_on_entry(make_sites, (uintptr_t)trace_end, 1);
    clients_retire_dead(&world.view);
    TRACE(sites_sweep(&world.view));
}

static void free_the_sample(void)
{
    warm_up();
    TRACE(shm_free(world.heap, world.ledger->first));
}

/* Until that is rolled back, the page of the sample's entry looks free. */
static void die_dropping_the_sample(void)
{
    if (!lock_holder(&world.view.header->shards[0].lock))
        kill_on_entry(free_the_sample, (uintptr_t)shard_tx_end, 1);
}

/* A live ring with a wide object and a channel in it, and garbage of each kind. */
static void build_a_graph(void)
{
    shm_ref chan = released(shm_chan_new(world.heap, 2));
    shm_ref head = released(keep_collected(SMALL, 2));
    shm_ref wide = released(keep_collected(LARGE, 2));
    shm_ref tail = released(keep_collected(SMALL, 1));
    require_ok(shm_root_set(world.heap, "graph", head));
    require_ok(shm_store(world.heap, head, 0, wide));
    require_ok(shm_store(world.heap, head, 1, chan));
    require_ok(shm_store(world.heap, wide, 1, tail));
    require_ok(shm_store(world.heap, tail, 0, head));
    require_ok(shm_chan_send(world.heap, chan, released(keep_collected(MEDIUM / 2, 0)), 0));
    released(shm_new(world.heap, MEDIUM, 1));
    released(shm_new(world.heap, LARGE, 0));
    require_ok(shm_flush(world.heap));
    world.ledger->first = wide;
    world.ledger->second = tail;
}

static void collect_between(enum collector_stage from, enum collector_stage to)
{
    inline_broker_begin(&world.view);
    inline_broker_collect_until(from);
    if (from == STAGE_MARK) { /* a mutator gives the grey set a member */
        require_ok(shm_root_set(world.heap, "moved", world.ledger->second));
        require_ok(shm_store(world.heap, world.ledger->first, 1, 0));
    }
    require_ok(shm_detach(world.heap)); /* or it would mark a copy of the survivor's holds too */
    TRACE(inline_broker_collect_until(to));
}

static void prepare(void)
{
    collect_between(STAGE_BEGIN, STAGE_ROOTS);
}

static void mark_the_roots(void)
{
    collect_between(STAGE_ROOTS, STAGE_MARK);
}

static void mark_the_rest(void)
{
    collect_between(STAGE_MARK, STAGE_SWEEP);
}

static void sweep_the_garbage(void)
{
    collect_between(STAGE_SWEEP, STAGE_IDLE);
}

static void mark_again(void)
{
    kill_on_entry(mark_the_roots, (uintptr_t)trace_end, 1);
    collect_between(STAGE_RESCAN, STAGE_MARK);
}

void start_marking(void)
{
    inline_broker_begin(&world.view);
    inline_broker_collect_until(STAGE_MARK);
}

void trace_marking(void)
{
    start_marking();
    TRACE(inline_broker_collect_until(STAGE_FIND_FINALIZERS));
}

/* Moves the tail from the wide object, which may be unscanned, to a new one, which stays so. */
static void hide_the_tail(void)
{
    shm_ref hideout = keep_collected(SMALL, 1);
    require_ok(shm_root_set(world.heap, "hideout", hideout));
    require_ok(shm_store(world.heap, hideout, 0, world.ledger->second));
    require_ok(shm_store(world.heap, world.ledger->first, 1, 0));
    released(hideout);
}

static void add_a_tiny_object(void)
{
    shm_ref ref = keep_collected(TINY, 0);
    require_ok(shm_root_set(world.heap, world.ledger->first ? "second" : "first", ref));
    world.ledger->first = released(ref);
}

/* The block is black already, and its owner goes on filling it. */
static void begin_a_tiny_block_while_marking(void)
{
    kill_on_entry(mark_the_roots, (uintptr_t)trace_end, 1);
    add_a_tiny_object();
}

static void mark_a_tiny_block_again(void)
{
    struct marker marker;
    inline_broker_begin(&world.view);
    marker_begin(&marker, &world.view);
    TRACE(mark_span_again(&marker, world.view.page_map[world.ledger->first / PAGE_BYTES]));
}

const struct scenario broker_scenarios[] = {
    {"broker: mark the roots", mark_the_roots, .arrange = build_a_graph},
    {"broker: prepare a cycle", prepare, .arrange = build_a_graph},
    {"broker: reap", .victim = reap},
    {"broker: mark the rest", mark_the_rest, .arrange = build_a_graph},
    {"broker: mark again after a predecessor", mark_again, .arrange = build_a_graph},
    {"broker: mark under a mutator", trace_marking, build_a_graph, .race = hide_the_tail},
    {"broker: mark a tiny block again", mark_a_tiny_block_again, begin_a_tiny_block_while_marking,
     .race = add_a_tiny_object, .steps = 500 /* the rest of the span is free */},
    {"broker: sweep garbage", sweep_the_garbage, .arrange = build_a_graph},
    {"broker: sweep spans", sweep, .arrange = leave_spans_to_sweep},
    {"broker: sweep sites", sweep_sites, .race = die_dropping_the_sample},
    {"broker: scavenge", scavenge, .arrange = leave_dirty_pages},
    {"broker: remove stray pages", remove_stray_pages, .arrange = read_unused_pages},
    {"broker: take a dead one's place", take_office, die_in_office, .becomes_broker = true},
    {0},
};

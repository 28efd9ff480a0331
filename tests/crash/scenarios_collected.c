/* Kills in the calls on collected objects. Most happen while a collection is marking, so the
 * barrier runs, and that same collection goes on afterwards. */
#include "client/cache/limit.h"
#include "client/handle/quick_holds.h"
#include "client/process/current.h"
#include "heap/reach/barrier.h"
#include "heap/span/mcentral.h"
#include "tests/crash/inline_broker.h"
#include "tests/crash/scenario.h"

#include <signal.h>
#include <sys/mman.h>

/* A root leads to `first`, and that to `second`, which leads to a leaf. No one holds them. */
static void build_a_chain(void)
{
    struct ledger *ledger = world.ledger;
    shm_ref chain[] = {keep_collected(SMALL, 2), keep_collected(SMALL, 1), keep_collected(TINY, 0)};
    require_ok(shm_root_set(world.heap, VICTIMS_ROOT, chain[0]));
    require_ok(shm_store(world.heap, chain[0], 0, chain[1]));
    require_ok(shm_store(world.heap, chain[1], 0, chain[2]));
    for (size_t i = 0; i < COUNT_OF(chain); i++)
        require_ok(shm_release(world.heap, chain[i]));
    ledger->first = chain[0];
    ledger->second = chain[1];
}

static void build_a_chain_and_mark(void)
{
    build_a_chain();
    start_marking();
}

static void new_from_the_cache(void)
{
    warm_up();
    require_ref(shm_new(world.heap, SMALL, 1));
    TRACE_MAKING(shm_new(world.heap, SMALL, 1));
}

static void new_in_a_new_span(void)
{
    warm_up();
    TRACE_MAKING(shm_new(world.heap, SMALL, 1));
}

static void new_tiny(void)
{
    warm_up();
    shm_ref neighbour = keep_collected(TINY, 0);
    require_ok(shm_root_set(world.heap, "neighbour", neighbour));
    TRACE_MAKING(shm_new(world.heap, TINY, 0));
}

static void new_large(void)
{
    warm_up();
    TRACE_MAKING(shm_new(world.heap, LARGE, 2));
}

/* The victim's allocation is the first to come to a span of garbage after marking. */
static void leave_a_span_unswept(void)
{
    shm_ref live = world.ledger->first = keep_collected(MEDIUM, 1);
    require_ok(shm_root_set(world.heap, "live", live));
    require_ok(shm_release(world.heap, live));
    require_ok(shm_release(world.heap, require_ref(shm_new(world.heap, MEDIUM, 1))));
    require_ok(shm_flush(world.heap));
    inline_broker_begin(&world.view);
    inline_broker_collect_until(STAGE_SWEEP);
}

static void new_after_sweeping(void)
{
    warm_up();
    TRACE_MAKING(shm_new(world.heap, MEDIUM, 1));
}

/* What a call does at the limit, where it may be the first to sweep. */
static void help_to_sweep(void)
{
    warm_up();
    TRACE(limit_reclaim(mcache_of(world.heap)));
}

static void sweep_one_span(void)
{
    struct heap *heap = (struct heap *)world.heap;
    struct span_view view;
    require(mspan_snapshot(heap, heap->page_map[world.ledger->first / PAGE_BYTES], &view));
    TRACE(mcentral_tidy(heap, &view));
}

/* The barrier alone, so that few steps come before its compare-and-swap. */
static void shade(void)
{
    struct mcache *cache = mcache_of(world.heap);
    hazards_set(cache->slot, world.ledger->second, 0);
    TRACE(gc_shade(cache->heap, world.ledger->second); hazards_clear(cache->slot));
}

/* The victim's store of a slot's byte faults, because its page is read-only for now. That is after
 * it has chosen the colour, so the cycle that begins here makes it abandon the object. */
static void *guarded_page;

static void begin_a_cycle_and_go_on(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)info;
    require_ok(mprotect(guarded_page, (size_t)getpagesize(), PROT_READ | PROT_WRITE));
    inline_broker_collect_until(STAGE_IDLE);
    inline_broker_end();
    trace_begin_after_fault(context);
}

static void abandon_a_new_object(void)
{
    struct heap *heap = (struct heap *)world.heap;
    warm_up();
    shm_ref neighbour = require_ref(shm_new(world.heap, SMALL, 0));
    uint64_t slots = heap->spans[heap->page_map[neighbour / PAGE_BYTES]].slots;
    guarded_page = heap->base + slots - slots % (uint64_t)getpagesize();
    inline_broker_begin(&world.view);
    struct sigaction action = {.sa_sigaction = begin_a_cycle_and_go_on, .sa_flags = SA_SIGINFO};
    require_ok(sigaction(SIGSEGV, &action, NULL));
    require_ok(mprotect(guarded_page, (size_t)getpagesize(), PROT_READ));
    world.ledger->made = require_ref(shm_new(world.heap, SMALL, 0));
    require_msg(world.ledger->made > neighbour + SMALL, "the first object was not abandoned");
    trace_end();
}

static void abandon_a_new_object_quickly(void)
{
    struct mcache *cache = mcache_of(world.heap);
    cache->holds.quick = quick_holds_open(world.heap, cache->thread);
    require(cache->holds.quick);
    abandon_a_new_object();
}

/* The victim's handle has no hold yet. */
static void hold(void)
{
    world.heap = heap_attach(NULL, 0);
    warm_up();
    TRACE(require_ok(shm_hold(world.heap, world.ledger->second)));
}

static void hold_in_a_new_page(void)
{
    warm_up();
    fill_the_first_holds();
    TRACE(require_ok(shm_hold(world.heap, world.ledger->second)));
}

static void hold_in_a_section(void)
{
    warm_up();
    require_ok(shm_enter(world.heap));
    TRACE(shm_hold(world.heap, world.ledger->second); shm_leave(world.heap));
}

static void hold_and_release_a_root(void)
{
    warm_up();
    TRACE(shm_release(world.heap, shm_root_hold(world.heap, VICTIMS_ROOT, 0)));
}

/* Moves a reference to the object's other word. */
static void move_a_reference(void)
{
    const struct ledger *ledger = world.ledger;
    warm_up();
    TRACE(shm_store(world.heap, ledger->first, 1, ledger->second);
          shm_cas(world.heap, ledger->first, 0, ledger->second, 0));
}

/* Takes the rest of the chain out of the marker's way, to a root that it has already passed. A
 * shade that the victim left half done must not pass for this one. */
static void hide_the_chain(void)
{
    const struct ledger *ledger = world.ledger;
    require_ok(shm_root_set(world.heap, "hidden", ledger->second));
    require_ok(shm_store(world.heap, ledger->first, 0, 0));
    require_ok(shm_store(world.heap, ledger->first, 1, 0));
}

/* Its neighbour keeps the span, and no one else uses this size, so its slot is never reused. */
static void root_an_object_to_store(void)
{
    world.ledger->first = keep_rooted(SMALL, 1);
    keep_rooted(3 * SMALL, 0);
    world.ledger->second = require_ref(shm_new(world.heap, 3 * SMALL, 0));
    require_ok(shm_root_set(world.heap, "doomed", world.ledger->second));
    released(world.ledger->second);
}

static void store_it(void)
{
    warm_up();
    TRACE(shm_store(world.heap, world.ledger->first, 0, world.ledger->second));
}

static void drop_it(void)
{
    require_ok(shm_root_remove(world.heap, "doomed"));
}

/* The store may be refused. If it was not, only the victim's hazard has kept the object. */
static void require_no_dangling_reference(void)
{
    shm_ref stored = shm_load(world.heap, world.ledger->first, 0);
    require(!stored || shm_lifetime_of(world.heap, stored) == SHM_LIFETIME_COLLECTED);
}

const struct scenario collected_scenarios[] = {
    {"hold, while marking", hold, build_a_chain_and_mark, .inspect = hide_the_chain},
    {"hold in a new page", hold_in_a_new_page, build_a_chain_and_mark, .inspect = hide_the_chain},
    {"hold in a section", hold_in_a_section, build_a_chain_and_mark, .inspect = hide_the_chain,
     .opens_section = true},
    {"hold and release a root", hold_and_release_a_root, .arrange = build_a_chain_and_mark},
    {"store, while marking", move_a_reference, build_a_chain_and_mark, .inspect = hide_the_chain},
    {"shade, while marking", shade, build_a_chain_and_mark, .inspect = hide_the_chain},
    {"store what another drops", store_it, root_an_object_to_store, .race = drop_it,
     .conclude = require_no_dangling_reference},
    {"store, between cycles", move_a_reference, .arrange = build_a_chain},
    {"new from the cache", .victim = new_from_the_cache},
    {"new in a new span, while marking", new_in_a_new_span, .arrange = start_marking},
    {"new in a tiny block", .victim = new_tiny},
    {"new large object", .victim = new_large},
    {"new after a lazy sweep", new_after_sweeping, .arrange = leave_a_span_unswept},
    {"sweep a span as a client", sweep_one_span, .arrange = leave_a_span_unswept},
    {"sweep at the limit", help_to_sweep, .arrange = leave_a_span_unswept},
    {"abandon a new object", .victim = abandon_a_new_object},
    {"quick holds: abandon a new object", .victim = abandon_a_new_object_quickly},
    {0},
};

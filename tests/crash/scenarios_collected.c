/* Kills in the calls on collected objects. Most happen while a collection is marking, so the
 * barrier runs, and that same collection goes on afterwards. */
#include "tests/crash/inline_broker.h"
#include "tests/crash/scenario.h"

static void start_marking(void)
{
    inline_broker_begin(&world.view);
    inline_broker_collect_until(STAGE_MARK);
}

/* A root leads to `first`, and that to `second`, which leads to a leaf. No one holds them. */
static void build_a_chain(void)
{
    struct ledger *ledger = world.ledger;
    shm_ref chain[] = {keep_collected(SMALL, 2), keep_collected(SMALL, 1), keep_collected(TINY, 0)};
    require_ok(shm_root_set(world.heap, "chain", chain[0]));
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
    shm_ref live = keep_collected(MEDIUM, 1);
    require_ok(shm_root_set(world.heap, "live", live));
    require_ok(shm_release(world.heap, live));
    require_ok(shm_release(world.heap, shm_new(world.heap, MEDIUM, 1)));
    require_ok(shm_flush(world.heap));
    inline_broker_begin(&world.view);
    inline_broker_collect_until(STAGE_SWEEP);
}

static void new_after_sweeping(void)
{
    warm_up();
    TRACE_MAKING(shm_new(world.heap, MEDIUM, 1));
}

/* The victim's handle has no page of holds yet. */
static void hold(void)
{
    world.heap = heap_attach(NULL, 0);
    require_ok(shm_enter(world.heap));
    TRACE(shm_hold(world.heap, world.ledger->second); shm_leave(world.heap));
}

static void hold_and_release_a_root(void)
{
    warm_up();
    TRACE(shm_release(world.heap, shm_root_hold(world.heap, "chain", 0)));
}

/* Moves a reference to the object's other word. */
static void move_a_reference(void)
{
    const struct ledger *ledger = world.ledger;
    require_ok(shm_enter(world.heap));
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

const struct scenario collected_scenarios[] = {
    {"hold, while marking", hold, build_a_chain_and_mark, .inspect = hide_the_chain},
    {"hold and release a root", hold_and_release_a_root, .arrange = build_a_chain_and_mark},
    {"store, while marking", move_a_reference, build_a_chain_and_mark, .inspect = hide_the_chain},
    {"store, between cycles", move_a_reference, .arrange = build_a_chain},
    {"new from the cache", .victim = new_from_the_cache},
    {"new in a new span, while marking", new_in_a_new_span, .arrange = start_marking},
    {"new in a tiny block", .victim = new_tiny},
    {"new large object", .victim = new_large},
    {"new after a lazy sweep", new_after_sweeping, .arrange = leave_a_span_unswept},
    {0},
};

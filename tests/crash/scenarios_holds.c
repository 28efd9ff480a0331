/* Kills in the calls of a thread that has a page of quick holds. */
#include "client/handle/thread_holds.h"
#include "client/process/current.h"
#include "tests/crash/scenario.h"

/* The victim's next hold gets it a page. */
static void become_nearly_busy(void)
{
    warm_up();
    world.ledger->first = require_ref(shm_new(world.heap, SMALL, 1));
    mcache_of(world.heap)->holds.slow_count = HOLDS_BEFORE_QUICK - 1;
}

/* Returns an object that only a quick hold keeps. */
static shm_ref become_busy(void)
{
    become_nearly_busy();
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 1));
    require(quick_holds_have(mcache_of(world.heap)->holds.quick, ref));
    return ref;
}

static void get_a_page(void)
{
    become_nearly_busy();
    TRACE(require_ok(shm_hold(world.heap, world.ledger->first)));
    world.ledger->made = world.ledger->first;
}

static void new_quickly(void)
{
    become_busy();
    TRACE_MAKING(shm_new(world.heap, SMALL, 1));
}

static void new_unzeroed(void)
{
    become_busy();
    require_ref(shm_new_uninit(world.heap, SMALL));
    TRACE_MAKING(shm_new_uninit(world.heap, SMALL));
}

static void release_quickly(void)
{
    shm_ref ref = become_busy();
    TRACE(require_ok(shm_release(world.heap, ref)));
}

/* The second hold moves the first to the table, where it must stay in force. */
static void displace_a_hold(void)
{
    shm_ref ref = world.ledger->made = become_busy();
    TRACE(require_ok(shm_hold(world.heap, ref)); require_ok(shm_release(world.heap, ref)));
}

static void release_as_another_thread(void)
{
    shm_ref ref = become_busy();
    TRACE(require_ok(quick_holds_drop_slowly(world.heap, NULL, ref)));
}

static void give_the_page_up(void)
{
    world.ledger->made = become_busy();
    struct mcache *cache = mcache_of(world.heap);
    TRACE(quick_holds_close(world.heap, cache->holds.quick));
    cache->holds.quick = NULL;
}

const struct scenario hold_scenarios[] = {
    {"quick holds: get a page", .victim = get_a_page},
    {"quick holds: new", .victim = new_quickly},
    {"quick holds: new and unzeroed, while marking", new_unzeroed, .arrange = start_marking},
    {"quick holds: release", .victim = release_quickly},
    {"quick holds: displace one, while marking", displace_a_hold, .arrange = start_marking},
    {"quick holds: release another thread's", .victim = release_as_another_thread},
    {"quick holds: give the page up", .victim = give_the_page_up},
    {0},
};

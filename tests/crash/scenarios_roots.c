/* Kills while roots change. A root has its old value or its new one, and the others stay. */
#include "heap/roots.h"
#include "heap/undo.h"
#include "tests/crash/inline_broker.h"
#include "tests/crash/scenario.h"

enum { LIFETIME_MS = 10 };

/* `first` is the root's value before the call and `second` after it. 0 is absent. */
static void require_old_or_new(void)
{
    shm_ref value = shm_root_get(world.heap, "name");
    require(value == world.ledger->second ||
            (value == world.ledger->first && !world.ledger->returned));
    require_ref(shm_root_get(world.heap, "survivor"));
}

static void plan_to_add(void)
{
    world.ledger->second = keep(SMALL);
}

static void plan_to_remove(void)
{
    world.ledger->first = keep(SMALL);
    require_ok(shm_root_set(world.heap, "name", world.ledger->first));
}

static void plan_to_replace(void)
{
    plan_to_remove();
    plan_to_add();
}

/* The table looks full of tombstones, so that the next addition rebuilds it. */
static void plan_to_rebuild(void)
{
    plan_to_add();
    world.view.header->roots.cells_used = (uint32_t)roots_table(&world.view).size;
}

static void set(void)
{
    warm_up();
    TRACE(shm_root_set(world.heap, "name", world.ledger->second));
}

static void compare_and_set(void)
{
    warm_up();
    TRACE(shm_root_cas(world.heap, "name", world.ledger->first, world.ledger->second));
}

static void root_a_collected_object(void)
{
    world.ledger->first = require_ref(shm_new(world.heap, SMALL, 0));
    require_ok(shm_root_set(world.heap, "name", world.ledger->first));
    require_ok(shm_release(world.heap, world.ledger->first));
}

/* The first hold takes a page under the mheap's lock, for which the racing survivor would wait. */
static void hold_the_root(void)
{
    warm_up();
    require_ok(shm_release(world.heap, shm_root_hold(world.heap, "name", 0)));
    TRACE(world.ledger->made = shm_root_hold(world.heap, "name", 0));
}

/* Another root takes over its record, in another table. */
static void remove_it_and_reuse_its_record(void)
{
    require_ok(shm_root_remove(world.heap, "name"));
    plan_to_rebuild();
    require_ok(shm_root_set(world.heap, "mane", world.ledger->second));
}

static void require_it_or_nothing(void)
{
    require(world.ledger->made == 0 || world.ledger->made == world.ledger->first);
}

static void settle_a_removal(void)
{
    warm_up();
    kill_on_entry(set, (uintptr_t)mheap_unlock, 1);
    TRACE(roots_settle((struct heap *)world.heap));
}

/* One root has expired, and one will. */
static void set_expiring_roots(void)
{
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 0));
    require_ok(shm_root_set_expiring(world.heap, "name", ref, LIFETIME_MS));
    require_ok(shm_root_set_expiring(world.heap, "later", ref, 2 * LIFETIME_MS));
    require_ok(shm_release(world.heap, ref));
    world_pass_time(LIFETIME_MS);
}

static void expire(void)
{
    inline_broker_begin(&world.view);
    TRACE(roots_expire(&world.view));
}

/* An expired root is not listed, so if no broker removes it, its pages show up as lost. */
static void let_the_rest_expire(void)
{
    require_ref(shm_root_get(world.heap, "later"));
    world_pass_time(LIFETIME_MS);
}

const struct scenario root_scenarios[] = {
    {"rebuild the table of roots", set, plan_to_rebuild, .inspect = require_old_or_new},
    {"expire a root", expire, set_expiring_roots, .on_death = let_the_rest_expire},
    {"add a root", set, plan_to_add, .inspect = require_old_or_new},
    {"replace a root", compare_and_set, plan_to_replace, .inspect = require_old_or_new},
    {"remove a root", set, plan_to_remove, .inspect = require_old_or_new},
    {"hold a root that is removed", hold_the_root, root_a_collected_object,
     .race = remove_it_and_reuse_its_record, .inspect = require_it_or_nothing},
    {"settle a dead writer's root", settle_a_removal, plan_to_remove,
     .inspect = require_old_or_new},
    {0},
};

/* Kills while roots change. A root has its old value or its new one, and the others stay. */
#include "client/process/current.h"
#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/page/fixalloc.h"
#include "heap/reach/roots.h"
#include "heap/table/table.h"
#include "tests/crash/inline_broker.h"
#include "tests/crash/scenario.h"

enum { LIFETIME_MS = 10 };

/* `first` is the root's value before the call and `second` after it. 0 is absent. */
static void require_old_or_new(void)
{
    shm_ref value = shm_root_get(world.heap, VICTIMS_ROOT);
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
    require_ok(shm_root_set(world.heap, VICTIMS_ROOT, world.ledger->first));
}

static void plan_to_replace(void)
{
    plan_to_remove();
    plan_to_add();
}

/* The table looks full of tombstones, so that the next addition rebuilds it. */
static void fill_with_tombstones(void)
{
    world.view.header->tables[TABLE_ROOTS].cells_used =
        (uint32_t)table_view(&world.view, TABLE_ROOTS).size;
}

static void plan_to_rebuild(void)
{
    plan_to_add();
    fill_with_tombstones();
}

static void set(void)
{
    warm_up();
    TRACE(require_ok(shm_root_set(world.heap, VICTIMS_ROOT, world.ledger->second)));
}

static void compare_and_set(void)
{
    warm_up();
    TRACE(shm_root_cas(world.heap, VICTIMS_ROOT, world.ledger->first, world.ledger->second));
}

static void root_a_collected_object(void)
{
    world.ledger->first = require_ref(shm_new(world.heap, SMALL, 0));
    require_ok(shm_root_set(world.heap, VICTIMS_ROOT, world.ledger->first));
    require_ok(shm_release(world.heap, world.ledger->first));
}

static void hold_the_root(void)
{
    warm_up();
    TRACE(world.ledger->made = shm_root_hold(world.heap, VICTIMS_ROOT, 0));
}

/* Another root takes over its record, in another table. */
static void remove_it_and_reuse_its_record(void)
{
    require_ok(shm_root_remove(world.heap, VICTIMS_ROOT));
    plan_to_rebuild();
    require_ok(shm_root_set(world.heap, "mane", world.ledger->second));
}

static void require_it_or_nothing(void)
{
    require(world.ledger->made == 0 || world.ledger->made == world.ledger->first);
}

/* The table alone, so that few steps come before its pins. */
static void put_an_entry(void)
{
    struct mcache *cache = mcache_of(world.heap);
    struct table_key key = {TABLE_ROOTS, "e", 1};
    struct table_item item = {.value = world.ledger->second};
    TRACE(require_eq(table_put(cache->heap, cache->thread, key, &item), TABLE_DONE));
}

static void require_the_entry(void)
{
    shm_ref value = shm_root_get(world.heap, "e");
    require(value == world.ledger->second || (!value && !world.ledger->returned));
}

static void read_the_root(void)
{
    warm_up();
    TRACE(require_eq(shm_root_get(world.heap, VICTIMS_ROOT), world.ledger->first));
}

static void add_another_root(void)
{
    warm_up();
    TRACE(shm_root_set(world.heap, "another", world.ledger->first));
}

/* An earlier victim has frozen every cell, and died before it made the new table. */
static void plan_to_remove_from_a_frozen_table(void)
{
    plan_to_remove();
    fill_with_tombstones();
    kill_on_entry(add_another_root, (uintptr_t)fixalloc_alloc_cells, 1);
}

static shm_ref rival; /* what the survivor put in the victim's root, if it was the first */

static void compare_and_set_first(void)
{
    shm_ref ref = keep_rooted(SMALL, 0);
    if (shm_root_cas(world.heap, VICTIMS_ROOT, world.ledger->first, ref) == 0)
        rival = ref;
}

static void compare_and_set_against_a_rival(void)
{
    const struct ledger *ledger = world.ledger;
    warm_up();
    TRACE(world.ledger->won =
              shm_root_cas(world.heap, VICTIMS_ROOT, ledger->first, ledger->second) == 0);
}

/* The root is removed once, so a second entry for its name would show. */
static void require_one_winner(void)
{
    require(!world.ledger->returned || world.ledger->won == !rival);
    if (rival)
        require_eq(shm_root_get(world.heap, VICTIMS_ROOT), rival);
    else
        require_old_or_new();
    require_ok(shm_root_set(world.heap, VICTIMS_ROOT, 0));
    require_eq(shm_root_get(world.heap, VICTIMS_ROOT), 0);
}

/* An earlier victim has made an entry, and died before it put that in the table. */
static void sweep_a_dead_writers_entry(void)
{
    struct heap *heap = (struct heap *)world.heap;
    warm_up();
    kill_on_entry(add_another_root, (uintptr_t)lock_release, 1);
    clients_retire_dead(heap);
    TRACE(tables_sweep(heap));
}

/* One root has expired, and one will. */
static void set_expiring_roots(void)
{
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 0));
    require_ok(shm_root_set_expiring(world.heap, VICTIMS_ROOT, ref, LIFETIME_MS));
    require_ok(shm_root_set_expiring(world.heap, "later", ref, 2 * LIFETIME_MS));
    require_ok(shm_release(world.heap, ref));
    world_pass_time(LIFETIME_MS);
}

static void expire(void)
{
    inline_broker_begin(&world.view);
    struct expiry_memo memo = {0};
    TRACE(roots_expire(&world.view, &memo));
    expiry_memo_forget(&memo);
}

/* An expired root is not listed, so if no broker removes it, its pages show up as lost. */
static void let_the_rest_expire(void)
{
    require_ref(shm_root_get(world.heap, "later"));
    world_pass_time(LIFETIME_MS);
}

/* It is not VICTIMS_ROOT, which those who overtake the victim set again with no owner. */
static void set_an_owned_root(void)
{
    warm_up();
    shm_ref ref = require_ref(shm_new(world.heap, SMALL, 0));
    uint64_t owner = shm_handle_id(world.heap);
    TRACE(require_ok(shm_root_set_owned(world.heap, "owned", ref, owner)));
}

static void require_no_root(void)
{
    require_error(shm_root_get(world.heap, "owned"), 0, ENOENT);
}

const struct scenario root_scenarios[] = {
    {"rebuild the table of roots", set, plan_to_rebuild, .inspect = require_old_or_new},
    {"help a frozen table", set, plan_to_remove_from_a_frozen_table, .inspect = require_old_or_new},
    {"expire a root", expire, set_expiring_roots, .on_death = let_the_rest_expire},
    {"add an owned root", set_an_owned_root, .conclude = require_no_root},
    {"add a root", set, plan_to_add, .inspect = require_old_or_new},
    {"replace a root", compare_and_set, plan_to_replace, .inspect = require_old_or_new},
    {"remove a root", set, plan_to_remove, .inspect = require_old_or_new},
    {"hold a root that is removed", hold_the_root, root_a_collected_object,
     .race = remove_it_and_reuse_its_record, .inspect = require_it_or_nothing},
    {"put an entry", put_an_entry, plan_to_add, .inspect = require_the_entry},
    {"read a root", read_the_root, .arrange = plan_to_remove},
    {"add a root against a rival", compare_and_set_against_a_rival, plan_to_add,
     .race = compare_and_set_first, .inspect = require_one_winner},
    {"replace a root against a rival", compare_and_set_against_a_rival, plan_to_replace,
     .race = compare_and_set_first, .inspect = require_one_winner},
    {"sweep a dead writer's entry", sweep_a_dead_writers_entry, .arrange = plan_to_remove},
    {0},
};

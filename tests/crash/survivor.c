/* After a kill: the heap verifies as it lies, the survivor makes progress, every object in the
 * ledger is intact, and once all of them are dropped no page is in use. */
#include "tests/crash/survivor.h"

#include "broker/upkeep/upkeep.h"
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/page/dirty.h"
#include "heap/page/shard_tx.h"
#include "inspect/verify.h"
#include "tests/crash/accounting.h"
#include "tests/crash/inline_broker.h"

void survivor_settle_in(void)
{
    keep(MEDIUM / 2);
    shm_ref node = keep_collected(MEDIUM / 2, 1);
    shm_ref leaf = keep_collected(MEDIUM / 2, 0);
    require_ok(shm_store(world.heap, node, 0, leaf));
    require_ok(shm_root_set(world.heap, "survivor", node));
    require_ok(shm_release(world.heap, node));
    require_ok(shm_release(world.heap, leaf));
}

static void require_verified(enum verify_mode mode)
{
    static struct verdict verdict;
    require_ok(verify_heap(&world.view, mode, &verdict));
    require_msg(verdict.damage.count == 0, "the verifier says: %s", verdict.damage.texts[0]);
}

static void require_all_intact(void)
{
    for (struct entry *entry = NULL; (entry = next_entry(entry));)
        require_intact(entry);
}

/* What the victim did not get as far as freeing is whole, and anyone can free it. Its memory is
 * reused at once, before any lock is taken, in case a rollback then takes some of it away. */
static void finish_doomed(struct entry *entry)
{
    size_t size = shm_usable_size(world.heap, entry->ref);
    require_intact(entry);
    require_ok(shm_free(world.heap, entry->ref));
    entry->ref = 0;
    keep(size);
}

/* Takes every kind of lock that the victim may have died in. */
static void allocate_everything(void)
{
    keep(SMALL);
    keep_zeroed(MEDIUM);
    keep_zeroed(LARGE);
    keep_rooted(SMALL, 1);
}

static void make_progress(const struct scenario *scenario)
{
    for (struct entry *entry = NULL; (entry = next_entry(entry));)
        if (entry->doomed && shm_lifetime_of(world.heap, entry->ref) == SHM_LIFETIME_NONE)
            entry->ref = 0;
    for (struct entry *entry = NULL; (entry = next_entry(entry));)
        if (entry->doomed)
            finish_doomed(entry);
    if (scenario->inspect)
        scenario->inspect();
    allocate_everything();
    require_all_intact();
}

void survivor_check_stopped(void)
{
    require_verified(VERIFY_USUAL);
    for (struct entry *entry = NULL; (entry = next_entry(entry));)
        if (!entry->doomed)
            require_intact(entry);
}

void survivor_check_finished(void)
{
    shm_ref made = world.ledger->made;
    for (struct entry *entry = NULL; (entry = next_entry(entry));) {
        require_msg(entry->ref != made || entry->doomed, "an object has been given out twice");
        if (entry->doomed)
            entry->ref = 0;
    }
    if (inline_broker_take_office(&world.view)) {
        inline_broker_do_upkeep();
        require_no_table_garbage(&world.view);
    }
    enum shm_lifetime lifetime = shm_lifetime_of(world.heap, made);
    require_msg(!made || lifetime != SHM_LIFETIME_NONE, "the victim's new object is lost");
    if (lifetime == SHM_LIFETIME_MANUAL)
        enter(made, shm_usable_size(world.heap, made), 0);
}

static void on_damage(const char *line)
{
    fail_test("the broker says: %s", line);
}

static struct upkeep *start_broker(void)
{
    inline_broker_end();
    struct upkeep *upkeep = upkeep_start(&world.view, on_damage);
    require_msg(upkeep, "no new broker can start: %s", shm_last_error());
    require_ok(shm_collect(world.heap));
    return upkeep;
}

static void free_manual_objects(const struct scenario *scenario)
{
    for (struct entry *entry = NULL; (entry = next_entry(entry));)
        if (entry->lifetime == SHM_LIFETIME_MANUAL)
            require_ok(shm_free(world.heap, entry->ref));
    unsigned strays = free_strays(world.heap, NULL);
    require_msg(strays <= scenario->in_flight, "%u manual objects have leaked", strays);
}

/* A new broker would count them afresh, so this comes before it. */
static void require_dirty_pages_counted(void)
{
    struct heap *heap = &world.heap->heap;
    clients_retire_dead(heap);
    shards_repair(heap);
    uint64_t bound = dirty_bound(heap);
    require_le(dirty_recount(heap, 0), bound);
}

void survivor_check(const struct scenario *scenario, enum first_comer first_comer)
{
    if (scenario->on_death)
        scenario->on_death();
    require_verified(VERIFY_USUAL);
    if (first_comer == SURVIVOR_FIRST) {
        make_progress(scenario);
        require_dirty_pages_counted();
    }
    struct upkeep *upkeep = start_broker();
    if (first_comer == BROKER_FIRST)
        make_progress(scenario);
    if (scenario->conclude)
        scenario->conclude();
    require_all_intact();

    free_manual_objects(scenario);
    require_no_page_lost(world.heap);
    upkeep_stop(upkeep);
    require_verified(VERIFY_STRICT);
    require_eq(stats_of(world.heap).clients, 1);
}

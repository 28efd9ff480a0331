/* Kills in the calls of <shm/sync.h>, in the undo, and in the reaping of a log.
 *
 * A mutex guards one value, which is an object that is stamped with its version. Victims replace
 * it. Neither is in the ledger, so any other object of theirs that is left counts as a leak. */
#include "client/api/free.h"
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/mutex/mutex_reap.h"
#include "heap/reap.h"
#include "os/futex.h"
#include "tests/crash/scenario.h"
#include "tests/support/objects.h"

#include <shm/sync.h>

enum { OLD = 1, NEW = 2, STAMPED = 32, SPILLED = 1500, STRANGERS = 12 };

struct guarded {
    shm_ref value;
    shm_mutex mutex;
    shm_cond cond;
    uint64_t version;
    size_t size;        /* of each value */
    shm_ref spill;      /* 0, or SPILLED bytes that are stamped with the version too */
    shm_mutex stranger; /* for the survivor's own transactions */
};

static struct guarded *guarded(void)
{
    return shm_ptr(world.heap, world.ledger->first);
}

static void lock(shm_mutex *mutex)
{
    require_le(0, shm_mutex_lock(world.heap, mutex, 0));
}

static void unlock(shm_mutex *mutex)
{
    require_ok(shm_mutex_unlock(world.heap, mutex));
}

/* ---- Arranging ---- */

static void guard(size_t size)
{
    world.ledger->first = require_ref(shm_calloc(world.heap, 1, sizeof(struct guarded)));
    *guarded() = (struct guarded){
        .value = require_ref(shm_alloc(world.heap, size)), .version = OLD, .size = size};
    stamp(world.heap, guarded()->value, STAMPED, OLD);
}

static void guard_a_small_value(void)
{
    guard(MEDIUM);
    require_ok(shm_flush(world.heap));
}

static void guard_a_large_value(void)
{
    guard(LARGE);
}

static void guard_a_spill_too(void)
{
    guard_a_small_value();
    guarded()->spill = stamped_alloc(world.heap, SPILLED, OLD);
}

static void hold_it(void)
{
    guard_a_small_value();
    lock(&guarded()->mutex);
}

/* ---- Victims ---- */

/* Gives the thread a log, and a span for its new value. */
static void get_ready(void)
{
    warm_up();
    lock(&guarded()->stranger);
    unlock(&guarded()->stranger);
    shm_free(world.heap, require_ref(shm_alloc(world.heap, guarded()->size)));
}

static void change(void)
{
    struct guarded *it = guarded();
    require_ok(shm_tx_save(world.heap, &it->mutex, it, offsetof(struct guarded, size)));
    require_ok(shm_tx_free(world.heap, &it->mutex, it->value));
    it->value = require_ref(shm_tx_alloc(world.heap, &it->mutex, it->size));
    it->version = NEW;
    stamp(world.heap, it->value, STAMPED, NEW);
}

static void change_the_spill(void)
{
    struct guarded *it = guarded();
    require_ok(shm_tx_save(world.heap, &it->mutex, shm_ptr(world.heap, it->spill), SPILLED));
    stamp(world.heap, it->spill, STAMPED, NEW);
}

static void replace(void)
{
    get_ready();
    TRACE(lock(&guarded()->mutex); change();
          require_ok(shm_cond_signal(world.heap, &guarded()->cond)); unlock(&guarded()->mutex));
}

static void replace_by_a_sample_and_abort(void)
{
    get_ready();
    sample_next();
    lock(&guarded()->mutex);
    change();
    require_ok(shm_tx_free(world.heap, &guarded()->mutex,
                           require_ref(shm_tx_alloc(world.heap, &guarded()->mutex, MEDIUM))));
    TRACE(shm_tx_abort(world.heap, &guarded()->mutex));
}

static void spill_and_commit(void)
{
    get_ready();
    lock(&guarded()->mutex);
    change();
    TRACE(change_the_spill(); unlock(&guarded()->mutex); shm_flush(world.heap));
}

static void commit_by_waiting(void)
{
    get_ready();
    lock(&guarded()->mutex);
    change();
    TRACE(shm_cond_wait(world.heap, &guarded()->cond, &guarded()->mutex, 0);
          shm_cond_broadcast(world.heap, &guarded()->cond));
}

static void lock_for_the_first_time(void)
{
    warm_up();
    TRACE(require_le(0, shm_mutex_lock(world.heap, &guarded()->mutex, -1)));
}

static void take_over(void)
{
    get_ready();
    /* The survivor may have taken the mutex over meanwhile, but has unlocked it again. */
    TRACE(lock(&guarded()->mutex); unlock(&guarded()->mutex));
}

/* ---- Earlier deaths ---- */

static void change_everything_and_commit(void)
{
    get_ready();
    sample_next();
    lock(&guarded()->mutex);
    change();
    if (guarded()->spill)
        change_the_spill();
    TRACE(unlock(&guarded()->mutex));
}

static void leave_an_open_transaction(void)
{
    guard_a_spill_too();
    kill_on_entry(change_everything_and_commit, (uintptr_t)shm_mutex_unlock, 1);
}

static void leave_a_committed_transaction(void)
{
    guard_a_large_value();
    kill_on_entry(change_everything_and_commit, (uintptr_t)free_tagged_object, 1);
}

/* ---- The survivor ---- */

static bool try_to_check(void)
{
    struct guarded *it = guarded();
    if (shm_mutex_lock(world.heap, &it->mutex, 0) < 0)
        return false;
    require_msg(it->version == OLD || it->version == NEW, "the version is neither old nor new");
    require_msg(is_live(world.heap, it->value) &&
                    has_stamp(world.heap, it->value, STAMPED, it->version) &&
                    (!it->spill || has_stamp(world.heap, it->spill, STAMPED, it->version)),
                "the value is not whole");
    unlock(&it->mutex);
    return true;
}

/* A stopped victim keeps its mutex, and no other. */
static void check_if_free(void)
{
    require(try_to_check() || errno == ETIMEDOUT);
    lock(&guarded()->stranger);
    require_ref(shm_tx_alloc(world.heap, &guarded()->stranger, guarded()->size));
    require_ok(shm_tx_abort(world.heap, &guarded()->stranger));
}

static void let_go(void)
{
    shm_mutex_unlock(world.heap, &guarded()->mutex);
}

/* Strangers take whatever the victim has freed, or was about to allocate, before its log is read.
 * They leave their first words as they find them, and have the marks of an open transaction. */
static void let_strangers_in(bool by_allocating)
{
    struct guarded *it = guarded();
    clients_retire_dead(&world.heap->heap);
    reap_orphans(&world.heap->heap);
    lock(&it->stranger);
    for (int i = 0; i < (it->size == LARGE ? 2 : 2 * STRANGERS); i++) {
        shm_ref ref = by_allocating ? shm_tx_alloc(world.heap, &it->stranger, it->size)
                                    : shm_alloc(world.heap, it->size);
        enter(ref, it->size, 1);
        if (!by_allocating)
            require_ok(shm_tx_free(world.heap, &it->stranger, ref));
    }
    require_msg(try_to_check(), "the mutex cannot be taken over: %s", shm_last_error());
    require_ok((by_allocating ? shm_mutex_unlock : shm_tx_abort)(world.heap, &it->stranger));
}

static void let_allocating_strangers_in(void)
{
    let_strangers_in(true);
}

static void let_freeing_strangers_in(void)
{
    let_strangers_in(false);
}

static void take_apart(uint64_t version)
{
    require_msg(try_to_check(), "the mutex cannot be taken over: %s", shm_last_error());
    require_msg(!version || guarded()->version == version, "the wrong version has survived");
    require_ok(shm_free(world.heap, guarded()->value));
    if (shm_lifetime_of(world.heap, guarded()->spill) == SHM_LIFETIME_MANUAL)
        require_ok(shm_free(world.heap, guarded()->spill));
    require_ok(shm_free(world.heap, world.ledger->first));
    require_ok(shm_flush(world.heap));
}

static void expect_old(void)
{
    take_apart(OLD);
}

static void expect_new(void)
{
    take_apart(NEW);
}

static void expect_new_if_returned(void)
{
    take_apart(world.ledger->returned ? NEW : 0);
}

/* ---- A mutex that goes ---- */

static void free_the_mutex_too(void)
{
    struct guarded *it = guarded();
    get_ready();
    lock(&it->mutex);
    TRACE(require_ok(shm_tx_free(world.heap, &it->mutex, world.ledger->first));
          require_ok(shm_tx_free(world.heap, &it->mutex, it->value)); unlock(&it->mutex));
}

/* Once the broker has reaped, both objects are there or neither is. The memory may have been used
 * again, but only for objects of other sizes. */
static void expect_both_or_neither(void)
{
    require_ok(shm_trim(world.heap));
    if (shm_lifetime_of(world.heap, world.ledger->first) == SHM_LIFETIME_MANUAL &&
        shm_usable_size(world.heap, world.ledger->first) == round_up(sizeof(struct guarded), 16))
        take_apart(world.ledger->returned ? NEW : OLD);
}

static void leave_the_log_of_a_freed_mutex(void)
{
    guard_a_spill_too();
    enter(guarded()->value, MEDIUM, 0);
    shm_ref spill = guarded()->spill;
    kill_on_entry(change_everything_and_commit, (uintptr_t)shm_mutex_unlock, 1);
    enter(spill, SPILLED, 0); /* which an undo would now overwrite */
    guarded()->mutex = (shm_mutex){0};
    require_ok(shm_free(world.heap, world.ledger->first));
    world.ledger->first = 0;
}

/* The death comes after this victim's fork, which would otherwise reap the log. */
static void reap_the_log(void)
{
    warm_up();
    leave_the_log_of_a_freed_mutex();
    clients_retire_dead(&world.heap->heap);
    TRACE(mutex_logs_reap(&world.heap->heap));
}

static void reap_again(void)
{
    require_ok(shm_trim(world.heap));
}

/* ---- A slot that passes to another transaction while the log is reaped ---- */

static void guard_a_large_value_and_keep_a_mutex(void)
{
    guard_a_large_value();
    world.ledger->second = require_ref(shm_calloc(world.heap, 1, sizeof(shm_mutex)));
}

static shm_mutex *second_mutex(void)
{
    return shm_ptr(world.heap, world.ledger->second);
}

static void free_the_value(void)
{
    get_ready();
    lock(&guarded()->mutex);
    require_ok(shm_tx_free(world.heap, &guarded()->mutex, guarded()->value));
    TRACE(unlock(&guarded()->mutex));
}

static void reap_a_pending_free(void)
{
    warm_up();
    kill_on_entry(free_the_value, (uintptr_t)shm_mutex_unlock, 1);
    guarded()->mutex = (shm_mutex){0};
    clients_retire_dead(&world.heap->heap);
    TRACE(mutex_logs_reap(&world.heap->heap));
}

static void free_the_values_successor(void)
{
    struct guarded *it = guarded();
    if (it->version == NEW)
        return;
    require_ok(shm_free(world.heap, it->value));
    it->value = require_ref(shm_alloc(world.heap, it->size));
    it->version = NEW;
    lock(second_mutex());
    require_ok(shm_tx_free(world.heap, second_mutex(), it->value));
}

static void expect_the_successor_freed(void)
{
    free_the_values_successor();
    reap_again();
    unlock(second_mutex());
    require_msg(!is_live(world.heap, guarded()->value), "a commit has not freed its object");
    require_ok(shm_free(world.heap, world.ledger->first));
    require_ok(shm_free(world.heap, world.ledger->second));
    require_ok(shm_flush(world.heap));
}

/* ---- A region that ends during the undo ---- */

static shm_region *region;

static void leave_a_region_to_be_undone(void)
{
    guard_a_small_value();
    region = shm_region_new(world.heap);
    guarded()->spill = require_ref(shm_region_alloc(region, SPILLED));
    kill_on_entry(change_everything_and_commit, (uintptr_t)shm_mutex_unlock, 1);
    guarded()->spill = 0;
}

static void replace_the_region(void)
{
    require_ok(shm_region_free(region));
    region = NULL;
    keep(REGION_CHUNK_PAGES * PAGE_BYTES);
}

static void end_the_region_and_expect_old(void)
{
    require_ok(shm_region_free(region));
    expect_old();
}

/* ---- A collected object that only the log keeps ---- */

static void save_a_collected_object(void)
{
    get_ready();
    shm_ref object = world.ledger->second = stamped_new(world.heap, SMALL, OLD);
    lock(&guarded()->mutex);
    TRACE(shm_tx_save(world.heap, &guarded()->mutex, shm_ptr(world.heap, object), STAMPED));
}

static void expect_it_kept(void)
{
    require_msg(!world.ledger->returned || is_live(world.heap, world.ledger->second),
                "an object that the undo will write to has been collected");
    expect_old();
}

const struct scenario sync_scenarios[] = {
    {"mutex: wait for the first time", lock_for_the_first_time, hold_it, .conclude = expect_old,
     .on_death = let_go, .race = let_go, .until = (void (*)(void))futex_wait},
    {"mutex: replace a small value", replace, guard_a_small_value,
     .conclude = expect_new_if_returned, .on_death = let_allocating_strangers_in,
     .race = check_if_free},
    {"mutex: replace a large value", replace, guard_a_large_value,
     .conclude = expect_new_if_returned, .on_death = let_freeing_strangers_in},
    {"mutex: spill the log", spill_and_commit, guard_a_spill_too,
     .conclude = expect_new_if_returned},
    {"mutex: commit by waiting", commit_by_waiting, guard_a_small_value,
     .conclude = expect_new_if_returned},
    {"mutex: abort", replace_by_a_sample_and_abort, guard_a_small_value, .conclude = expect_old,
     .on_death = let_freeing_strangers_in},
    {"mutex: undo", take_over, leave_an_open_transaction, .conclude = expect_old,
     .on_death = let_allocating_strangers_in, .race = check_if_free},
    {"mutex: complete a commit", take_over, leave_a_committed_transaction, .conclude = expect_new,
     .on_death = let_freeing_strangers_in},
    {"mutex: free its own object", free_the_mutex_too, guard_a_small_value,
     .conclude = expect_both_or_neither},
    {"mutex: reap a freed one's log", reap_the_log, .conclude = reap_again},
    {"mutex: reap a pending free", reap_a_pending_free, guard_a_large_value_and_keep_a_mutex,
     .conclude = expect_the_successor_freed, .on_death = free_the_values_successor,
     .race = free_the_values_successor},
    {"mutex: restore a region", take_over, leave_a_region_to_be_undone,
     .conclude = end_the_region_and_expect_old, .on_death = replace_the_region,
     .race = replace_the_region},
    {"mutex: save a collected object", save_a_collected_object, guard_a_small_value,
     .conclude = expect_it_kept},
    {0},
};

/* What shmstat says of mutexes, and what the verifier and the reaper make of a damaged log. */
#include "heap/base/clients.h"
#include "heap/mutex/mutex_log.h"
#include "heap/reap.h"
#include "tests/shmstat/damage.h"
#include "tests/sync/box.h"

enum { SAVED = 10000 };

/* Leaves a log with every kind of entry, in several blocks. Returns it. */
static uint32_t die_holding(shm_heap *handle, struct box *box)
{
    shm_ref saved = require_ref(shm_calloc(handle, 1, SAVED));
    IN_DYING_CHILD () {
        box_lock(handle, box);
        require_ok(shm_tx_save(handle, &box->mutex, shm_ptr(handle, saved), SAVED));
        require_ok(shm_tx_save(handle, &box->mutex,
                               shm_ptr(handle, require_ref(shm_new(handle, 8, 0))), 8));
        require_ok(shm_tx_free(handle, &box->mutex, saved));
        box_set(handle, box, require_ref(shm_tx_alloc(handle, &box->mutex, 100)));
    }
    return mutex_word_log(box->mutex.opaque);
}

START_TEST(shmstat_shows_holders_and_pending_undos)
{
    shm_heap *handle = heap_start("64M");
    struct box *boxes = shm_ptr(handle, require_ref(shm_calloc(handle, 2, sizeof *boxes)));
    pid_t holder = box_start_holder(handle, &boxes[0], 1);
    require(!strstr(run_ok("shmstat"), "Left locked"));
    die_holding(handle, &boxes[1]);

    json_object *view = shmstat_json("--mutexes");
    require_eq(length_at(view, "/mutexes"), 2);
    require_eq(number_at(view, "/mutexes/0/ref"), shm_ref_of(handle, &boxes[0].mutex));
    require_contains(text_at(view, "/mutexes/0/state"), "held");
    require_eq(number_at(view, "/mutexes/0/pid"), holder);
    require_eq(number_at(view, "/mutexes/0/log_bytes"), 24);
    require_contains(text_at(view, "/mutexes/1/state"), "undo-pending");
    require_le(SAVED, number_at(view, "/mutexes/1/log_bytes"));
    require_contains(run_ok("shmstat --mutexes"), text_of("%d  test_check_mutexes", holder));
    require_contains(run_ok("shmstat"), "Left locked by the dead: 1 mutex,");

    child_kill(holder);
    box_require_undone(handle, &boxes[0], 0);
    box_require_undone(handle, &boxes[1], 0);
    require_eq(length_at(shmstat_json("--mutexes"), "/mutexes"), 0);
}
END_TEST

START_TEST(damage_to_a_log_is_found)
{
    begin();
    shm_heap *handle = sample.handle;
    POKE(*object_at(sample.small).slot, SLOT_MANUAL | SLOT_FREE_AT_COMMIT);
    FOUND_ONLY_IF_STRICT("is marked by a mutex's transaction");

    uint32_t record = die_holding(handle, box_new(handle));
    clients_retire_dead(heap);
    require(reap_orphans(heap));
    require_sound(VERIFY_USUAL);
    struct mutex_log *log = mutex_record(heap, record);
    struct mutex_block *block = mutex_record(heap, log->blocks);
    struct mutex_entry *entry = (struct mutex_entry *)(block->bytes + (uint32_t)log->top) - 1;
    POKE(log->owner, log->owner + 100 * THREAD_SLOTS);
    FOUND("mutex log %u: its owner", record);
    POKE(log->mutex, 8);
    FOUND("its mutex cannot be at 0x8");
    POKE(log->mutex, 0);
    FOUND("has a transaction, but no mutex");
    POKE(log->container, 1);
    FOUND("cannot free its mutex's object");
    POKE(log->blocks, record);
    FOUND("is not the block that it should be");
    POKE(block->below, log->top);
    FOUND("is not the block that it should be");
    POKE(log->blocks, 0);
    FOUND("is in none of its blocks");
    POKE(entry->what, mutex_what(MUTEX_SAVE, 8, 8));
    FOUND("is impossible");
    POKE(log->top, log->top + MUTEX_BLOCK_BYTES);
    FOUND("is impossible");
}
END_TEST

/* The broker reads logs as it collects and reaps. */
START_TEST(the_broker_survives_scribbles_on_logs)
{
    enum { LOGS = 40 };
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    shm_heap *handle = heap_attach(NULL, 0);
    pid_t broker = broker_pid(keeper);
    struct random random = random_stream(0);
    const struct heap *view = (const struct heap *)handle;
    for (int i = 0; i < LOGS; i++) {
        struct box *box = box_new(handle);
        struct mutex_log *log = mutex_record(view, die_holding(handle, box));
        struct mutex_block *block = mutex_record(view, log->blocks);
        uint8_t *places[] = {(uint8_t *)&log->top, (uint8_t *)&log->container, (uint8_t *)block,
                             (uint8_t *)block->bytes + (uint32_t)log->top - 96};
        size_t place = random_below(&random, COUNT_OF(places));
        places[place][random_below(&random, place < 3 ? 24 : 96)] = (uint8_t)random_next(&random);
        if (i % 2)
            box->mutex = (shm_mutex){0};
        if (i % 10 == 9) {
            require_ok(shm_collect(handle));
            require_ok(shm_trim(handle));
        }
    }
    require_le(run("shmstat --check").status, 1);
    run_ok("shmstat --mutexes");
    require_eq(broker_pid(keeper), broker);
}
END_TEST

int main(void)
{
    return RUN_TESTS("inspecting mutexes", shmstat_shows_holders_and_pending_undos,
                     damage_to_a_log_is_found, the_broker_survives_scribbles_on_logs);
}

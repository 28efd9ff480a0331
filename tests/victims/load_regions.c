/* Regions, some of whose bytes are saved under mutexes that outlive them. The mutexes are many, so
 * that a dead holder's region has often been reused by the time of the undo. */
#include "tests/victims/load.h"

#include <shm/sync.h>

enum { MUTEXES = 256, MOST_OBJECTS = 6 };

static shm_ref mutexes;

static void set_up(void)
{
    mutexes = require_ref(shm_calloc(heap, MUTEXES, sizeof(shm_mutex)));
}

static shm_mutex *lock(size_t number)
{
    shm_mutex *mutex = (shm_mutex *)shm_ptr(heap, mutexes) + number;
    return WORKED_UNLESS(ETIMEDOUT, shm_mutex_lock(heap, mutex, 0) >= 0) ? mutex : NULL;
}

static void save_and_exit(void *label)
{
    shm_mutex *mutex = lock(below(MUTEXES));
    if (mutex)
        WORKED(shm_tx_save(heap, mutex, label, sizeof(struct label)) == 0);
}

static void spoil_and_abort(struct label *label)
{
    shm_mutex *mutex = lock(below(MUTEXES));
    if (!mutex)
        return;
    if (WORKED(shm_tx_save(heap, mutex, label, sizeof *label) == 0))
        *label = (struct label){0};
    require_ok(shm_tx_abort(heap, mutex));
}

static void operate(void)
{
    shm_region *region = shm_region_new(heap);
    require(region);
    shm_ref objects[MOST_OBJECTS];
    uint64_t tag = random_next(&choices);
    size_t count = 0;
    for (uint64_t left = 1 + below(MOST_OBJECTS); left > 0; left--) {
        size_t size = some_size();
        objects[count] = shm_region_alloc(region, size);
        if (!WORKED(objects[count] != 0))
            break;
        label_write(objects[count], size, tag + count);
        count++;
    }
    if (count > 0)
        spoil_and_abort(shm_ptr(heap, objects[0]));
    if (count > 0 && one_in(16))
        thread_join(thread_start(save_and_exit, shm_ptr(heap, objects[0])));
    meanwhile(3);
    for (size_t i = 0; i < count; i++) {
        require_eq(shm_lifetime_of(heap, objects[i]), SHM_LIFETIME_REGION);
        require_eq(label_check(objects[i]), tag + i);
    }
    require_ok(shm_region_free(region));
}

static void audit(void)
{
    for (size_t number = 0; number < MUTEXES; number++) {
        shm_mutex *mutex = lock(number);
        require_msg(mutex, "a mutex stays locked: %s", shm_last_error());
        require_ok(shm_mutex_unlock(heap, mutex));
    }
    require_ok(shm_free(heap, mutexes));
}

FEATURE("regions", USUAL / 2, set_up, operate, audit)

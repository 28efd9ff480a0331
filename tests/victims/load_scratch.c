/* Transactions that stay open across other operations, and free all that they allocate. The mutexes
 * are many, so that the slots which a dead holder freed are often in another transaction by the
 * time that its own is finished. No one waits for these mutexes. */
#include "tests/victims/load.h"

#include <shm/sync.h>

enum { MUTEXES = 512, MOST_OBJECTS = 12 };

static shm_ref mutexes;

static void set_up(void)
{
    mutexes = require_ref(shm_calloc(heap, MUTEXES, sizeof(shm_mutex)));
}

static void operate(void)
{
    shm_mutex *mutex = (shm_mutex *)shm_ptr(heap, mutexes) + below(MUTEXES);
    int result = shm_mutex_lock(heap, mutex, 0);
    if (!WORKED_UNLESS(errno == EDEADLK ? EDEADLK : ETIMEDOUT, result >= 0))
        return;
    shm_ref objects[MOST_OBJECTS];
    uint64_t tag = random_next(&choices);
    size_t count = 0;
    for (uint64_t left = 1 + below(MOST_OBJECTS); left > 0; left--, count++) {
        objects[count] = shm_tx_alloc(heap, mutex, TX_SIZE);
        if (!WORKED(objects[count] != 0))
            break;
        label_write(objects[count], 2 * sizeof(struct label), tag + count);
    }
    meanwhile(4);
    for (size_t i = 0; i < count; i++) {
        require_eq(label_check(objects[i]), tag + i);
        require_ok(shm_tx_free(heap, mutex, objects[i]));
    }
    require_ok((one_in(4) ? shm_tx_abort : shm_mutex_unlock)(heap, mutex));
}

/* The reaper has to finish the transactions that are left. */
static void audit(void)
{
    require_ok(shm_free(heap, mutexes));
}

FEATURE("scratch", USUAL / 2, set_up, operate, audit)

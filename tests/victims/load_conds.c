/* One thread waits for another's signal, for as long as it takes. */
#include "tests/victims/load.h"

#include <shm/sync.h>

struct request {
    shm_mutex *mutex;
    shm_cond *cond;
    atomic_bool is_waiting, is_done;
};

static void await_answer(void *argument)
{
    struct request *request = argument;
    int timeout = one_in(2) ? PATIENCE_MS / 2 : -1;
    bool is_locked = WORKED(shm_mutex_lock(heap, request->mutex, -1) == 0);
    request->is_waiting = true;
    if (!is_locked)
        return;
    while (!request->is_done)
        require_ok(shm_cond_wait(heap, request->cond, request->mutex, timeout));
    require_ok(shm_mutex_unlock(heap, request->mutex));
}

/* True if the signal was taken back, so that the waiter has to notice the undo instead. */
static bool answer(struct request *request)
{
    while (!request->is_waiting)
        usleep(50);
    while (!WORKED(shm_mutex_lock(heap, request->mutex, -1) == 0))
        continue;
    bool undoes = one_in(8) &&
                  WORKED(shm_tx_save(heap, request->mutex, request->cond, sizeof(shm_cond)) == 0);
    request->is_done = true;
    require_ok(shm_cond_broadcast(heap, request->cond));
    require_ok((undoes ? shm_tx_abort : shm_mutex_unlock)(heap, request->mutex));
    return undoes;
}

static void operate(void)
{
    risk_objects(2);
    shm_ref mutex = shm_calloc(heap, 1, sizeof(shm_mutex));
    shm_ref cond = WORKED(mutex != 0) ? shm_calloc(heap, 1, sizeof(shm_cond)) : 0;
    if (mutex && WORKED(cond != 0)) {
        struct request request = {.mutex = shm_ptr(heap, mutex), .cond = shm_ptr(heap, cond)};
        pthread_t waiter = thread_start(await_answer, &request);
        if (!answer(&request)) {
            require_ok(shm_free(heap, cond));
            cond = shm_calloc(heap, 1, sizeof(shm_cond));
        }
        thread_join(waiter);
    }
    require_ok(shm_free(heap, cond));
    require_ok(shm_free(heap, mutex));
    risk_objects(-2);
}

FEATURE("conds", USUAL / 50, NULL, operate, NULL)

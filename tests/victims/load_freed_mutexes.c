/* Mutexes that are freed, by their own transaction or while a dead holder has them. */
#include "tests/victims/load.h"

#include <shm/sync.h>

enum { CELLS = 64, OBJECT_SIZE = 96 };

/* Objects that a dead holder had saved, and that have been written since. No undo may touch them.
 */
static _Atomic shm_ref *cells;

struct job {
    shm_mutex *mutex;
    shm_ref object;
    bool frees_object;
};

static void set_up(void)
{
    cells = shared_memory(CELLS * sizeof *cells);
}

static void discard(shm_ref object)
{
    if (!object)
        return;
    label_check(object);
    require_ok(shm_free(heap, object));
}

static void lock_and_leave(void *argument)
{
    const struct job *job = argument;
    if (!WORKED(shm_mutex_lock(heap, job->mutex, 0) == 0))
        return;
    for (uint64_t left = below(4); left > 0; left--)
        WORKED(shm_tx_alloc(heap, job->mutex, TX_SIZE) != 0);
    if (WORKED(shm_tx_save(heap, job->mutex, shm_ptr(heap, job->object), sizeof(uint64_t)) == 0))
        ++*words_of(heap, job->object);
    if (job->frees_object)
        WORKED(shm_tx_free(heap, job->mutex, job->object) == 0);
}

static void free_under_dead_holder(shm_ref host, shm_ref object)
{
    struct job job = {shm_ptr(heap, host), object, one_in(2)};
    if (is_outermost() && one_in(8)) {
        pid_t child = victim_fork(fork);
        if (child == 0) {
            lock_and_leave(&job);
            _exit(0);
        }
        victim_join(child);
    } else {
        thread_join(thread_start(lock_and_leave, &job));
    }
    label_write(object, OBJECT_SIZE, random_next(&choices));
    require_ok(shm_free(heap, host));
    discard(job.frees_object ? object : atomic_exchange(&cells[below(CELLS)], object));
}

static bool free_by_commit(shm_ref host, shm_ref object)
{
    shm_mutex *mutex = shm_ptr(heap, host);
    if (!WORKED(shm_mutex_lock(heap, mutex, 0) == 0))
        return false;
    shm_ref scratch = shm_tx_alloc(heap, mutex, TX_SIZE);
    bool commits = WORKED(scratch != 0) && WORKED(shm_tx_free(heap, mutex, scratch) == 0) &&
                   WORKED(shm_tx_free(heap, mutex, object) == 0) &&
                   WORKED(shm_tx_free(heap, mutex, host) == 0) && !one_in(8);
    require_ok((commits ? shm_mutex_unlock : shm_tx_abort)(heap, mutex));
    return commits;
}

static void operate(void)
{
    risk_objects(2);
    shm_ref host = shm_calloc(heap, 1, some_size());
    shm_ref object = WORKED(host != 0) ? shm_alloc(heap, OBJECT_SIZE) : 0;
    if (host && WORKED(object != 0) && one_in(16)) {
        free_under_dead_holder(host, object);
    } else if (!object || !free_by_commit(host, object)) {
        require_ok(shm_free(heap, object));
        require_ok(shm_free(heap, host));
    }
    risk_objects(-2);
}

static void audit(void)
{
    for (size_t cell = 0; cell < CELLS; cell++)
        discard(cells[cell]);
}

FEATURE("freed mutexes", USUAL / 2, set_up, operate, audit)

/* Condition variables.
 *
 * The low half of the word counts signals, and a wait ends once that count has changed. A signal
 * wakes one sleeper, and the others notice it at the end of their naps. So a signal is not lost
 * with a waiter or a signaller that is killed, and no one has to know who is waiting.
 *
 * The high half is at least the number of waiters that no signal has been meant for. It only spares
 * a signal its system call. Waiters raise it and signals lower it, so one that times out or is
 * killed leaves it too high, which does no harm. Nor does an undo that puts back an earlier high
 * half, since waiters add themselves only as they commit.
 *
 * An undo can take back a signal that came from outside the mutex. So a wait with no timeout also
 * ends, as a spurious wake-up, once any undo has put bytes back. */
#include <errno.h>
#include <inttypes.h>

#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"
#include "sync/locked_mutex.h"

static uint32_t signals_of(uint64_t word)
{
    return (uint32_t)word;
}

static uint32_t waiters_of(uint64_t word)
{
    return (uint32_t)(word >> 32);
}

static uint64_t word_of(uint32_t waiters, uint32_t signals)
{
    return (uint64_t)waiters << 32 | signals;
}

/* Returns the count of signals so far. */
static uint32_t add_waiter(_Atomic uint64_t *place)
{
    uint64_t word = atomic_load(place);
    while (waiters_of(word) < UINT32_MAX &&
           !atomic_compare_exchange_weak(place, &word, word + word_of(1, 0))) {
    }
    return signals_of(word);
}

/* False if the time ran out first. */
static bool await_signal(_Atomic uint64_t *place, uint32_t signals, int timeout,
                         const _Atomic uint64_t *restores, uint64_t restored)
{
    uint64_t deadline = deadline_after(timeout);
    while (signals_of(load_acquire(place)) == signals &&
           (timeout >= 0 || atomic_load(restores) == restored)) {
        /* The condition variable may be freed once a broadcast has woken its waiters. */
        enum nap nap = futex_nap(sync_futex(place), signals, deadline);
        if (nap != NAP_ENDED)
            return nap == NAP_WOKEN;
    }
    return true;
}

int shm_cond_wait(shm_heap *heap, shm_cond *cond, shm_mutex *mutex, int timeout)
{
    struct locked_mutex locked;
    if (!sync_cache_for(heap, cond, "condition variable") ||
        !locked_mutex_find(heap, mutex, &locked))
        return -1;
    if (load_relaxed(&locked.log->container))
        return error_set(EINVAL, "waiting would commit, and so free the object that the mutex lies "
                                 "in; unlock or abort instead");
    const _Atomic uint64_t *restores = &locked.cache->heap->header->counters.restores;
    uint64_t restored = atomic_load(restores);
    uint32_t signals = add_waiter(sync_word(&cond->opaque));
    shm_mutex_unlock(heap, mutex);
    bool signalled = await_signal(sync_word(&cond->opaque), signals, timeout, restores, restored);
    int result = shm_mutex_lock(heap, mutex, -1);
    if (signalled || result != 0)
        return result;
    return error_set(ETIMEDOUT,
                     "the condition variable at ref %#" PRIx64 " has had no signal in %d ms",
                     sync_offset(locked.cache, cond), timeout);
}

static int notify(shm_heap *handle, shm_cond *cond, bool everyone)
{
    if (!sync_cache_for(handle, cond, "condition variable"))
        return -1;
    _Atomic uint64_t *place = sync_word(&cond->opaque);
    uint64_t word = atomic_load(place);
    /* The swap is the commit point. Killed after it, the waiters notice within a nap. */
    do {
        if (waiters_of(word) == 0)
            return 0;
    } while (!atomic_compare_exchange_weak(
        place, &word, word_of(everyone ? 0 : waiters_of(word) - 1, signals_of(word) + 1)));
    if (everyone)
        futex_wake_all(sync_futex(place));
    else
        futex_wake_one(sync_futex(place));
    return 0;
}

int shm_cond_signal(shm_heap *heap, shm_cond *cond)
{
    return notify(heap, cond, false);
}

int shm_cond_broadcast(shm_heap *heap, shm_cond *cond)
{
    return notify(heap, cond, true);
}

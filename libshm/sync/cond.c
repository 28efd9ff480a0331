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
 * A condition variable may be freed as soon as its waiters have been signalled, and one of them may
 * look at the word much later. So a count starts at a random number, which the memory's next use is
 * most unlikely to hold, and only the kernel reads it for a waiter, since the page may be
 * protected.
 *
 * An undo can take back a signal. It counts that in the heap's header first, and every wait that
 * sees the number change ends, as a spurious wake-up. */
#include <errno.h>
#include <inttypes.h>

#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"
#include "sync/locked_mutex.h"

static uint32_t draw_count(struct mutex_cache *mutexes)
{
    uint64_t random = (mutexes->identity * GOLDEN_RATIO + ++mutexes->turn) * GOLDEN_RATIO;
    return (uint32_t)COND_STAMP << COND_STAMP_SHIFT | (uint32_t)(random >> (64 - COND_STAMP_SHIFT));
}

/* Returns the count of signals to wait on. */
static uint32_t add_waiter(struct mcache *cache, _Atomic uint64_t *place)
{
    uint64_t word = atomic_load(place);
    uint32_t signals;
    do
        signals = cond_is_stamped(word) ? cond_signals(word) : draw_count(&cache->mutexes);
    while (!atomic_compare_exchange_weak(
        place, &word, cond_word(min_u32(cond_waiters(word), UINT32_MAX - 1) + 1, signals)));
    return signals;
}

/* A number that changes if an undo may have taken back a signal. Release 1.1 counts only that it
 * puts bytes back. A wait with a timeout cannot go by that, since a loop of such waits would never
 * time out while any process in the heap keeps aborting. */
static uint64_t count_undos(const struct heap *heap, int timeout)
{
    const struct counters *counters = &heap->header->counters;
    return atomic_load(&counters->signals_undone) +
           (timeout < 0 ? atomic_load(&counters->restores) : 0);
}

/* False if the time ran out first. */
static bool await_signal(const struct heap *heap, _Atomic uint32_t *count, uint32_t signals,
                         uint64_t undos, int timeout)
{
    for (uint64_t deadline = deadline_after(timeout);;) {
        enum nap nap = futex_nap(count, signals, deadline);
        if (nap == NAP_WOKEN || futex_differs(count, signals) ||
            count_undos(heap, timeout) != undos)
            return true;
        if (nap == NAP_PAST_DEADLINE)
            return false;
    }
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
    _Atomic uint64_t *place = sync_word(&cond->opaque);
    uint64_t undos = count_undos(locked.cache->heap, timeout);
    uint32_t signals = add_waiter(locked.cache, place);
    shm_mutex_unlock(heap, mutex);
    bool signalled = await_signal(locked.cache->heap, sync_futex(place), signals, undos, timeout);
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
        if (cond_waiters(word) == 0)
            return 0;
    } while (!atomic_compare_exchange_weak(
        place, &word, cond_word(everyone ? 0 : cond_waiters(word) - 1, cond_signals(word) + 1)));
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

/* Locks that outlive their holders. */
#include "heap/base/lock.h"

#include "heap/base/clients.h"
#include "os/clock.h"
#include "os/futex.h"

/* No one wakes the waiters of a dead holder, so they check on the holder after each nap. The first
 * nap outlasts the kernel's release of a lease. Later ones grow, in case the holder is stopped. */
#define FIRST_NAP MILLISECOND
#define LONGEST_NAP (4 * MILLISECOND)

static _Thread_local struct lock *busy;

#ifdef SHM_CHECK_LOCKS
#include <assert.h>

static _Thread_local int locks_held;
#define count_held(change) (locks_held += (change))
#define check_none_held() assert(locks_held == 0)
#else
#define count_held(change) ((void)0)
#define check_none_held() ((void)0)
#endif

static bool replace_word(struct lock *lock, uint32_t expected, uint32_t desired)
{
    return atomic_compare_exchange_strong(&lock->word, &expected, desired);
}

static bool is_retired(const struct heap *heap, uint32_t word)
{
    return word != 0 && !client_is_attached(heap, word & ~LOCK_CONTENDED);
}

bool lock_is_abandoned(const struct heap *heap, const struct lock *lock)
{
    return is_retired(heap, load_acquire(&lock->word));
}

bool lock_try(struct heap *heap, struct lock *lock)
{
    uint32_t word = load_relaxed(&lock->word);
    if ((word != 0 && !is_retired(heap, word)) ||
        !replace_word(lock, word, heap->client | (word & LOCK_CONTENDED)))
        return false;
    if (word != 0)
        atomic_fetch_add(&heap->header->counters.lock_takeovers, 1);
    /* Everything written under a lock is a release store, so it cannot be seen before this. */
    store_relaxed(&lock->turns, load_relaxed(&lock->turns) + 1);
    count_held(1);
    return true;
}

bool lock_acquire(struct heap *heap, struct lock *lock)
{
    for (int spin = 0; spin < LOCK_SPINS; spin++) {
        if (lock_try(heap, lock))
            return true;
        cpu_relax();
    }
    busy = lock;
    return false;
}

void lock_release(struct lock *lock)
{
    count_held(-1);
    /* Pairs with the compare-and-swap in lock_try. If the process is killed before the wake, the
     * sleepers' naps end by themselves. */
    if (atomic_exchange_explicit(&lock->word, 0, memory_order_release) & LOCK_CONTENDED)
        futex_wake_all(&lock->word);
}

void lock_note_busy(struct lock *lock)
{
    busy = lock;
}

void lock_forget_busy(void)
{
    busy = NULL;
}

const struct lock *lock_busy(void)
{
    return busy;
}

/* For how many milliseconds this process has known of one holder's turn at a lock. Each entry of
 * heap->slow_locks is a hash of the turn, above the time at which it was first seen. */
static uint32_t age_of_turn(struct heap *heap, const struct lock *lock, uint32_t holder,
                            uint32_t turns)
{
    uint64_t place = heap_offset_of(heap, lock) * GOLDEN_RATIO;
    uint64_t turn = (place ^ ((uint64_t)holder << 32 | turns)) * GOLDEN_RATIO >> 32;
    _Atomic uint64_t *entry = &heap->slow_locks[(place >> 32) % SLOW_LOCKS];
    uint32_t now = (uint32_t)(clock_now() / MILLISECOND);
    uint64_t seen = load_relaxed(entry);
    if (seen >> 32 == turn)
        return now - (uint32_t)seen;
    store_relaxed(entry, turn << 32 | now);
    return 0;
}

bool lock_outwait(struct heap *heap)
{
    struct lock *lock = busy;
    if (!lock)
        return false;
    check_none_held();
    uint32_t holder = lock_holder(lock);
    uint32_t turns = load_relaxed(&lock->turns);
    uint64_t deadline = deadline_after(heap->patience_ms);
    for (uint64_t nap = FIRST_NAP;; nap = min_u64(2 * nap, LONGEST_NAP)) {
        if (!holder || lock_holder(lock) != holder || load_relaxed(&lock->turns) != turns)
            return true;
        if (!client_is_alive(heap, holder)) {
            client_retire(heap, holder);
            return true;
        }
        if (age_of_turn(heap, lock, holder, turns) >= (uint32_t)heap->patience_ms ||
            clock_now() >= deadline)
            return false;
        replace_word(lock, holder, holder | LOCK_CONTENDED);
        futex_wait(&lock->word, holder | LOCK_CONTENDED, nap);
    }
}

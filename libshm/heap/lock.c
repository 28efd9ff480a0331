/* Locks that outlive their holders. */
#include "heap/lock.h"

#include "heap/clients.h"
#include "os/clock.h"
#include "os/futex.h"

/* About two microseconds: longer than nearly every critical section, shorter than a sleep. */
enum { SPINS = 100 };

/* A dead holder wakes no one, so waiters sleep with a timeout and then ask whether it is alive. The
 * first sleep is longer than the kernel takes to release a dead process's lease. Later ones are
 * longer still, in case the holder is only stopped. */
#define FIRST_NAP MILLISECOND
#define LONGEST_NAP (4 * MILLISECOND)

#ifdef SHM_CHECK_LOCK_ORDER
#include <assert.h>

static _Thread_local unsigned ranks_held;

static unsigned rank_bit(const struct heap *heap, const struct lock *lock)
{
    const struct heap_header *header = heap->header;
    return 1U << (lock == &header->reaper       ? RANK_REAPER
                  : lock == &header->roots.lock ? RANK_ROOTS
                  : lock == &header->mheap.lock ? RANK_MHEAP
                                                : RANK_MCENTRAL);
}

static void note_taken(const struct heap *heap, const struct lock *lock)
{
    assert(ranks_held < rank_bit(heap, lock));
    ranks_held |= rank_bit(heap, lock);
}

static void note_released(const struct heap *heap, const struct lock *lock)
{
    ranks_held &= ~rank_bit(heap, lock);
}
#else
#define note_taken(heap, lock) ((void)(heap))
#define note_released(heap, lock) ((void)(heap))
#endif

static bool replace_word(struct lock *lock, uint32_t expected, uint32_t desired)
{
    return atomic_compare_exchange_strong_explicit(&lock->word, &expected, desired,
                                                   memory_order_acquire, memory_order_relaxed);
}

static bool spin_for(struct heap *heap, struct lock *lock)
{
    for (int spin = 0; spin < SPINS; spin++) {
        cpu_relax();
        if (load_relaxed(&lock->word) == 0 && replace_word(lock, 0, heap->client))
            return true;
    }
    return false;
}

/* The swap fails if the holder released the lock before it died, or another waiter was first. */
static bool take_from_dead(struct heap *heap, struct lock *lock, uint32_t word)
{
    uint32_t holder = word & ~LOCK_CONTENDED;
    if (client_is_alive(heap, holder) || !replace_word(lock, word, heap->client | LOCK_CONTENDED))
        return false;
    atomic_fetch_add(&heap->header->counters.lock_takeovers, 1);
    client_retire(heap, holder);
    return true;
}

static bool sleep_for(struct heap *heap, struct lock *lock)
{
    uint64_t deadline = deadline_after(heap->patience_ms);
    uint64_t nap = FIRST_NAP;
    for (;;) {
        uint32_t word = load_relaxed(&lock->word);
        if (word == 0) {
            if (replace_word(lock, 0, heap->client | LOCK_CONTENDED))
                return true;
            continue;
        }
        if (!(word & LOCK_CONTENDED) && !replace_word(lock, word, word | LOCK_CONTENDED))
            continue;
        word |= LOCK_CONTENDED;

        uint32_t holder = word & ~LOCK_CONTENDED;
        if (!client_is_attached(heap, holder) || !futex_wait(&lock->word, word, nap)) {
            if (take_from_dead(heap, lock, word))
                return true;
            nap = min_u64(2 * nap, LONGEST_NAP);
        }
        if (deadline_left(deadline, nap) == 0) {
            store_relaxed(&heap->header->mailbox.holdup_client, holder);
            store_relaxed(&heap->header->mailbox.holdup, HOLDUP_LOCK);
            return false;
        }
    }
}

bool lock_acquire(struct heap *heap, struct lock *lock)
{
    if (!replace_word(lock, 0, heap->client) && !spin_for(heap, lock) && !sleep_for(heap, lock))
        return false;
    /* Count this turn for the verifier. Every write under a lock is a release store, so whoever
     * sees such a write also sees the new count. */
    store_relaxed(&lock->turns, load_relaxed(&lock->turns) + 1);
    note_taken(heap, lock);
    return true;
}

void lock_release(struct heap *heap, struct lock *lock)
{
    note_released(heap, lock);
    /* Pairs with the acquire in replace_word. If this process is killed before the wake, the
     * sleepers wake when their timeouts end. */
    if (atomic_exchange_explicit(&lock->word, 0, memory_order_release) & LOCK_CONTENDED)
        futex_wake_one(&lock->word);
}

/* Locks that outlive their holders. */
#include "heap/base/lock.h"

#include <errno.h>

#include "heap/base/clients.h"
#include "heap/base/lock_list.h"
#include "os/clock.h"
#include "os/futex.h"
#include "os/mem.h"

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

/* ---- Waiting ----
 *
 * A process has a private note for each lock: a hash of the latest turn that it has seen there,
 * above the time in milliseconds at which it first saw that turn. */

_Static_assert(sizeof(struct lock) == sizeof(uint64_t), "each lock has a note of its own");

/* NULL if there is no memory for them. */
static _Atomic uint64_t *notes_of(struct heap *heap)
{
    _Atomic uint64_t *notes = load_acquire(&heap->lock_notes);
    if (notes)
        return notes;
    int saved = errno;
    _Atomic uint64_t *made = mem_private(LOCK_NOTES_BYTES);
    errno = saved;
    if (!made || atomic_compare_exchange_strong(&heap->lock_notes, &notes, made))
        return made;
    mem_unmap((void *)made, LOCK_NOTES_BYTES);
    return notes;
}

/* Notes the present turn at a lock, and returns for how many milliseconds it has been known. That
 * is 0 for a lock that is free. */
static uint32_t note_turn(struct heap *heap, const struct lock *lock)
{
    uint64_t holder = lock_holder(lock);
    _Atomic uint64_t *notes = holder ? notes_of(heap) : NULL;
    if (!notes)
        return 0;
    _Atomic uint64_t *note = &notes[heap_offset_of(heap, lock) / sizeof *lock];
    uint64_t turn = (holder << 32 | load_relaxed(&lock->turns)) * GOLDEN_RATIO >> 32;
    uint64_t seen = load_acquire(note);
    /* The clock is read last, so that it is never behind a time that another thread has noted. */
    uint32_t now = (uint32_t)(clock_now() / MILLISECOND);
    if (seen >> 32 == turn)
        return now - (uint32_t)seen;
    store_release(note, turn << 32 | now);
    return 0;
}

/* The time that is spent on one lock then counts for all that are held meanwhile. */
static void note_all_turns(struct heap *heap)
{
    for (unsigned number = 0; number < HEAP_LOCKS; number++)
        note_turn(heap, lock_by_number(heap, number).lock);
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
        if (clock_now() >= deadline || note_turn(heap, lock) >= (uint32_t)heap->patience_ms)
            return false;
        if (nap == FIRST_NAP)
            note_all_turns(heap);
        replace_word(lock, holder, holder | LOCK_CONTENDED);
        futex_wait(&lock->word, holder | LOCK_CONTENDED, nap);
    }
}

/* Locking and unlocking a user's mutex.
 *
 * A thread points one of its idle logs at the mutex, and then swaps that log's number into the
 * word. It clears them in the opposite order. So a word that stays the same while its log is read
 * shows that the log was the holder's throughout.
 *
 * Unlocking takes a plain store. A waiter that flags the word just before that store finds it
 * changed when it tries to sleep, unless the holder is interrupted there. That wake-up is then
 * lost, which costs one nap. No one wakes the waiters of a dead holder either. */
#include <errno.h>
#include <inttypes.h>

#include "client/api/free.h"
#include "client/cache/limit.h"
#include "heap/base/clients.h"
#include "heap/base/threads.h"
#include "heap/mutex/mutex_end.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"
#include "sync/locked_mutex.h"

#define FIRST_NAP MILLISECOND

/* A waiter looks at the word after 1, 2, 4 and so on up to this many pauses, which come to a few
 * microseconds. Each look takes the cache line from the holder. */
enum { MOST_PAUSES = 64 };

/* A thread keeps a table of no more objects than this for its next transactions. */
enum { MOST_KEPT_NEW_OBJECTS = 4096 };

/* ---- Unlocking ---- */

static ALWAYS_INLINE void release_word(shm_mutex *mutex)
{
    _Atomic uint64_t *word = sync_word(&mutex->opaque);
    bool contended = load_relaxed(word) & MUTEX_CONTENDED;
    /* Pairs with the compare-and-swap in try_take. The mutex may be freed from here on. */
    store_release(word, 0);
    if (unlikely(contended))
        futex_wake_one(sync_futex(word));
}

static ALWAYS_INLINE void put_log_away(const struct locked_mutex *locked)
{
    struct mutex_cache *mutexes = &locked->cache->mutexes;
    store_release(&locked->log->mutex, 0);
    if (likely(mutexes->idle_count < IDLE_MUTEX_LOGS))
        mutexes->idle[mutexes->idle_count++] = locked->record;
    else
        mutex_log_free(locked->cache->heap, locked->record);
}

/* Follows the end of a transaction. One block is kept for the next. */
static void let_go(const struct locked_mutex *locked, shm_mutex *mutex,
                   const struct mutex_ender *ender)
{
    release_word(mutex);
    if (unlikely(load_relaxed(&locked->log->container)))
        mutex_free_container(ender);
    if (unlikely(load_relaxed(&locked->log->blocks)))
        mutex_log_free_blocks(ender->heap, locked->log, 1);
    put_log_away(locked);
}

static void free_through_cache(struct heap *heap, uint64_t ref)
{
    free_tagged_object((shm_heap *)heap, ref);
}

enum ending { COMMIT, UNDO };

static __attribute__((noinline)) int end_transaction(shm_heap *handle, shm_mutex *mutex,
                                                     enum ending ending)
{
    struct locked_mutex locked;
    if (!locked_mutex_find(handle, mutex, &locked))
        return -1;
    struct mcache *cache = locked.cache;
    struct mutex_ender ender = {cache->heap, locked.record, cache->thread, free_through_cache,
                                NULL};
    if (load_relaxed(&locked.log->uses) & MUTEX_USES_NEW && --cache->mutexes.allocating == 0 &&
        unlikely(cache->mutexes.new_objects.count > MOST_KEPT_NEW_OBJECTS))
        word_map_clear(&cache->mutexes.new_objects);
    if (ending == COMMIT)
        mutex_commit(&ender);
    else
        mutex_undo(&ender, RESTORE_SAVED);
    let_go(&locked, mutex, &ender);
    return 0;
}

int shm_mutex_unlock(shm_heap *heap, shm_mutex *mutex)
{
    struct locked_mutex locked;
    if (!locked_mutex_find_quickly(heap, mutex, &locked) || load_relaxed(&locked.log->uses))
        return end_transaction(heap, mutex, COMMIT);
    release_word(mutex);
    put_log_away(&locked);
    return 0;
}

int shm_tx_abort(shm_heap *heap, shm_mutex *mutex)
{
    return end_transaction(heap, mutex, UNDO);
}

/* ---- Locking ---- */

/* The thread must have an idle log. */
static ALWAYS_INLINE bool try_take(struct mcache *cache, shm_mutex *mutex, uint64_t contended)
{
    struct mutex_cache *mutexes = &cache->mutexes;
    uint32_t record = mutexes->idle[mutexes->idle_count - 1];
    struct mutex_log *log = mutex_record(cache->heap, record);
    uint64_t unlocked = 0;
    store_relaxed(&log->mutex, sync_offset(cache, mutex));
    /* Commit point. Killed before it, the reaper finds a log that no mutex names. */
    if (likely(
            atomic_compare_exchange_strong(sync_word(&mutex->opaque), &unlocked,
                                           (uint64_t)++mutexes->turn << 32 | record | contended))) {
        mutexes->idle_count--;
        return true;
    }
    store_relaxed(&log->mutex, 0);
    return false;
}

static bool make_log(struct mcache *cache, void *unused)
{
    (void)unused;
    uint32_t record = mutex_log_new(cache->heap, cache->mutexes.identity);
    if (record)
        cache->mutexes.idle[cache->mutexes.idle_count++] = record;
    return record != 0;
}

static bool have_idle_log(struct mcache *cache)
{
    struct mutex_cache *mutexes = &cache->mutexes;
    if (!mutexes->identity) {
        mutexes->identity = thread_identity(cache->heap, cache->thread);
        /* A record's next owner must not repeat the words of its last one. */
        mutexes->turn = (uint32_t)(mutexes->identity * GOLDEN_RATIO >> 32);
    }
    return mutexes->idle_count > 0 || make_log(cache, NULL) ||
           limit_retry(cache, MUTEX_LOG_BYTES, make_log, NULL);
}

/* The first three are results of shm_mutex_lock. */
enum attempt { REFUSED = -1, TAKEN = 0, TAKEN_OVER = 1, BUSY };

static bool is_same_turn(uint64_t word, uint64_t other)
{
    return (word | MUTEX_CONTENDED) == (other | MUTEX_CONTENDED);
}

/* An audit reads every log in the heap. It is needed only if the program may have freed an object
 * that this log names: one that was to be freed, or a new one that a commit had let go of. */
static void end_dead_transaction(struct mutex_ender ender, const struct mutex_log *log)
{
    struct heap *heap = ender.heap;
    struct mutex_audit audit = {0};
    if (load_acquire(&log->committed) ||
        load_acquire(&log->marked_frees) != atomic_load(&heap->header->counters.marked_frees)) {
        ender.audit = &audit;
        mutex_audit_note(&audit, heap, ender.record);
        mutex_audit_vouch(&audit, heap, load_relaxed(&log->owner));
    }
    mutex_recover(&ender, RESTORE_SAVED);
    mutex_audit_end(&audit);
}

static enum attempt recover(const struct locked_mutex *locked, shm_mutex *mutex)
{
    struct mcache *cache = locked->cache;
    struct mutex_ender ender = {cache->heap, locked->record, cache->thread, NULL, NULL};
    atomic_fetch_add(&cache->heap->header->counters.lock_takeovers, 1);
    end_dead_transaction(ender, locked->log);
    if (!load_relaxed(&locked->log->container)) {
        /* This thread may have been woken in place of another that still sleeps. */
        atomic_fetch_or(sync_word(&mutex->opaque), MUTEX_CONTENDED);
        return TAKEN_OVER;
    }
    let_go(locked, mutex, &ender);
    error_set(EIDRM,
              "the mutex at ref %#" PRIx64 " lay in an object that its last holder has freed",
              sync_offset(cache, mutex));
    return REFUSED;
}

static bool thread_is_alive(struct heap *heap, uint64_t identity)
{
    uint32_t client = thread_identity_client(heap, identity);
    if (!client)
        return false;
    if (client_is_alive(heap, client))
        return true;
    client_retire(heap, client);
    return false;
}

/* Looks at the holder that `word` names, and takes its place if it is gone. */
static enum attempt try_take_over(struct mcache *cache, shm_mutex *mutex, uint64_t word)
{
    uint64_t offset = sync_offset(cache, mutex);
    uint32_t record = mutex_word_log(word);
    struct mutex_log *log = mutex_log_at(cache->heap, record);
    bool is_its_log = log && load_acquire(&log->mutex) == offset;
    uint64_t owner = is_its_log ? load_acquire(&log->owner) : 0;
    if (owner == cache->mutexes.identity) {
        error_set(EDEADLK, "this thread holds the mutex at ref %#" PRIx64 " already", offset);
        return REFUSED;
    }
    /* The word is read again last, because the holder may have unlocked before it died. */
    if (thread_is_alive(cache->heap, owner) ||
        !is_same_turn(load_acquire(sync_word(&mutex->opaque)), word))
        return BUSY;
    if (!is_its_log) {
        error_set(EINVAL,
                  "the mutex at ref %#" PRIx64 " holds %#" PRIx64 ", which no lock call wrote; "
                  "zero a mutex before its first use, and do not copy or free one that is in use",
                  offset, word);
        return REFUSED;
    }
    if (!mutex_log_take_over(cache->heap, log, owner, cache->mutexes.identity))
        return BUSY;
    return recover(&(struct locked_mutex){cache, log, record}, mutex);
}

/* Spins for a while. Only a holder that keeps the mutex throughout is worth the system calls that
 * tell whether it lives. */
static enum attempt attempt(struct mcache *cache, shm_mutex *mutex, int most_pauses,
                            uint64_t contended)
{
    _Atomic uint64_t *place = sync_word(&mutex->opaque);
    uint64_t first = load_acquire(place);
    uint64_t word = first;
    for (int pauses = 1; pauses <= most_pauses; pauses *= 2) {
        if (word == 0 && try_take(cache, mutex, contended))
            return TAKEN;
        for (int i = 0; i < pauses; i++)
            cpu_relax();
        word = load_acquire(place);
    }
    enum attempt result =
        word != 0 && is_same_turn(word, first) ? try_take_over(cache, mutex, word) : BUSY;
    if (result == BUSY && load_relaxed(place) == 0 && try_take(cache, mutex, contended))
        return TAKEN;
    return result;
}

/* Asks the holder for a wake-up. Returns the value to sleep on, or 0 if the mutex is free. */
static uint32_t flag_as_contended(_Atomic uint64_t *place)
{
    uint64_t word = load_relaxed(place);
    while (word != 0 && !(word & MUTEX_CONTENDED) &&
           !atomic_compare_exchange_weak(place, &word, word | MUTEX_CONTENDED)) {
    }
    return word ? (uint32_t)word | MUTEX_CONTENDED : 0;
}

static int time_out(const struct mcache *cache, shm_mutex *mutex, int timeout)
{
    return error_set(ETIMEDOUT,
                     "the mutex at ref %#" PRIx64 " is still held after %d ms; wait longer, or see "
                     "who holds it with `shmstat --mutexes`",
                     sync_offset(cache, mutex), timeout);
}

static __attribute__((noinline)) int lock_slowly(shm_heap *handle, shm_mutex *mutex, int timeout)
{
    struct mcache *cache = sync_cache_for(handle, mutex, "mutex");
    if (!cache || !have_idle_log(cache))
        return -1;
    _Atomic uint64_t *word = sync_word(&mutex->opaque);
    uint64_t deadline = 0;
    /* A thread that has slept cannot know whether others still do, so it keeps the flag set. */
    for (uint64_t nap = FIRST_NAP, contended = 0;;) {
        enum attempt result = attempt(cache, mutex, timeout ? MOST_PAUSES : 0, contended);
        if (result != BUSY)
            return result;
        if (timeout == 0)
            return time_out(cache, mutex, timeout);
        deadline = deadline ? deadline : deadline_after(timeout);
        uint32_t expected = flag_as_contended(word);
        uint64_t left = deadline_left(deadline, nap);
        if (expected && left == 0)
            return time_out(cache, mutex, timeout);
        if (expected && !futex_wait(sync_futex(word), expected, left))
            nap = min_u64(2 * nap, FUTEX_NAP);
        contended |= expected & MUTEX_CONTENDED;
    }
}

int shm_mutex_lock(shm_heap *heap, shm_mutex *mutex, int timeout)
{
    struct mcache *cache = thread_cache();
    if (likely(cache->fast.handle == heap && cache->mutexes.idle_count > 0 &&
               sync_place_is_possible(cache, mutex) && try_take(cache, mutex, 0)))
        return 0;
    return lock_slowly(heap, mutex, timeout);
}

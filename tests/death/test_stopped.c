/* A stopped client is alive. Wherever it stopped, it delays neither the other clients, nor the
 * broker, nor shmstat. */
#include "client/cache/large.h"
#include "client/process/current.h"
#include "heap/base/lock.h"
#include "heap/base/sizeclasses.h"
#include "heap/page/shard_tx.h"
#include "os/clock.h"
#include "os/futex.h"
#include "tests/support/objects.h"

#include <shm/sync.h>
#include <sys/time.h>

enum { STOP_MS = 2500, SOAK_STOP_MS = 60000, SIZE = 64 };

/* Only a process with many threads could be stopped in every lock of a kind. With all the shards,
 * it does keep the others waiting. */
enum place { OUTSIDE, IN_SECTION, IN_REAPER, IN_MCENTRAL, IN_CHUNKS, PLACES, IN_EVERY_SHARD };

struct held_locks {
    size_t lock_count, transaction_count;
    struct lock *locks[MCENTRAL_LOCKS];
    struct shard_tx transactions[MHEAP_SHARDS];
};

/* The broker may have any of these locks for a moment. */
static void take_locks(struct heap *heap, enum place place, struct held_locks *held)
{
    struct mcentral *mcentral =
        &heap->header->mcentrals[span_class_of(size_class_of(SIZE), NOSCAN)];
    if (place == IN_REAPER)
        held->locks[held->lock_count++] = &heap->header->reaper;
    for (; place == IN_MCENTRAL && held->lock_count < MCENTRAL_LOCKS; held->lock_count++)
        held->locks[held->lock_count] = &mcentral->locks[held->lock_count];
    for (size_t i = 0; i < held->lock_count; i++)
        WAIT_UNTIL(lock_acquire(heap, held->locks[i]));

    held->transaction_count = place == IN_EVERY_SHARD ? MHEAP_SHARDS : place == IN_CHUNKS;
    for (uint32_t shard = 0; shard < held->transaction_count; shard++)
        WAIT_UNTIL(shard_tx_begin_in(heap, shard, &held->transactions[shard]));
    if (place == IN_CHUNKS) {
        struct shard_tx *tx = held->transactions;
        WAIT_UNTIL(shard_tx_lock_pages(tx, &heap->objects, heap->objects.first, 1, NULL));
        WAIT_UNTIL(shard_tx_lock_pages(tx, &heap->records, heap->records.first, 1, NULL));
    }
}

static void release_locks(const struct heap *heap, struct held_locks *held)
{
    for (size_t i = 0; i < held->lock_count; i++) {
        require_eq(lock_holder(held->locks[i]), heap->client);
        lock_release(held->locks[i]);
    }
    for (size_t i = 0; i < held->transaction_count; i++) {
        require_eq(lock_holder(&held->transactions[i].shard->lock), heap->client);
        shard_tx_end(&held->transactions[i], true);
    }
}

/* Starts a client that stops at `place`, and that finds all its things again if it is continued. */
static pid_t start_stopped_client(shm_heap *heap, enum place place)
{
    pid_t client;
    IN_CHILD (client) {
        shm_ref held = stamped_new(heap, 100, 1);
        shm_ref in_region = require_ref(shm_region_alloc(shm_region_new(heap), 100));
        require(place != IN_SECTION || shm_enter(heap) == 0);
        struct held_locks locks = {0};
        take_locks((struct heap *)heap, place, &locks);
        raise(SIGSTOP);
        release_locks((struct heap *)heap, &locks);
        require(place != IN_SECTION || shm_leave(heap) == 0);
        require_ok(shm_collect(heap));
        require(is_live(heap, held) && is_live(heap, in_region));
    }
    wait_until_stopped(client);
    return client;
}

/* Its death gives the broker work that meets every kind of lock. */
static pid_t start_client_with_much_to_reap(shm_heap *heap)
{
    pid_t client;
    IN_CHILD (client) {
        chain_free(heap, chain_alloc(heap, SIZE, 10).head);
        require_ok(shm_root_set_expiring(heap, "brief", stamped_new(heap, MIB, 1), STOP_MS / 2));
        require_ref(shm_region_alloc(shm_region_new(heap), 100));
        raise(SIGSTOP);
    }
    wait_until_stopped(client);
    return client;
}

/* Keeps a client from giving up on a lock, however slowly the test runs. */
static void be_patient(shm_heap *heap)
{
    ((struct heap *)heap)->patience_ms = PATIENCE_MS;
}

static bool a_shard_is_awaited(shm_heap *heap)
{
    for (unsigned shard = 0; shard < MHEAP_SHARDS; shard++)
        if (((struct heap *)heap)->header->shards[shard].lock.word & LOCK_CONTENDED)
            return true;
    return false;
}

static pid_t start_busy_client(shm_heap *heap)
{
    pid_t client;
    IN_CHILD (client) {
        be_patient(heap);
        chain_free(heap, chain_alloc(heap, SIZE, 10000).head);
        require_ok(shm_root_set(heap, "passing", stamped_new(heap, MIB, 1)));
        require_ok(shm_root_remove(heap, "passing"));
    }
    return client;
}

static void require_broker_and_shmstat_answer(shm_heap *heap, pid_t broker)
{
    const _Atomic uint64_t *last_turn = &((struct heap *)heap)->header->mailbox.seen_at;
    uint64_t seen = *last_turn;
    require_ok(shm_detach(heap_attach(NULL, 0)));
    require_eq(shmstat_number("broker_pid"), broker);
    run_ok("shmstat");
    require_heap_sound();
    WAIT_UNTIL(*last_turn != seen);
}

static void require_stop_is_harmless(enum place place)
{
    const char *name = text_of("place%d", place);
    require_ok(setenv("SHM_HEAP", name, 1));
    pid_t broker = broker_pid(shmd_start(name, "--limit 64M"));
    shm_heap *heap = heap_attach(NULL, 0);
    pid_t doomed = start_client_with_much_to_reap(heap);
    pid_t stopped = start_stopped_client(heap, place);
    child_kill(doomed);
    child_join(start_busy_client(heap));
    require(!a_shard_is_awaited(heap));
    require(place == IN_SECTION || shm_collect(heap) == 0);

    for (int64_t end = now_ms() + (soaking() ? SOAK_STOP_MS : STOP_MS); now_ms() < end;)
        require_broker_and_shmstat_answer(heap, broker);
    require_eq(((struct heap *)heap)->header->counters.lock_takeovers, 0);

    require_ok(kill(stopped, SIGCONT));
    child_join(stopped);
    WAIT_UNTIL(live_after_collection(heap) == 0);
    require_heap_sound();
}

START_TEST(a_client_stopped_anywhere_is_never_reaped_and_freezes_nothing)
{
    pid_t trials[PLACES];
    for (enum place place = 0; place < PLACES; place++) {
        IN_CHILD (trials[place]) {
            require_stop_is_harmless(place);
        }
    }
    for (enum place place = 0; place < PLACES; place++)
        child_join(trials[place]);
}
END_TEST

START_TEST(killing_a_client_stopped_in_a_lock_frees_its_waiters_with_no_broker)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    pid_t stopped = start_stopped_client(heap, IN_EVERY_SHARD);
    pid_t waiter = start_busy_client(heap);
    WAIT_UNTIL(a_shard_is_awaited(heap));
    child_kill(stopped);
    child_join(waiter);
    require_le(1, stats_of(heap).recoveries);
}
END_TEST

static void ignore_tick(int signal)
{
    (void)signal;
}

/* A sampling profiler's timer can end every one of a waiter's naps early. */
START_TEST(a_waiter_under_a_fast_timer_still_notices_that_the_holder_died)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    pid_t stopped = start_stopped_client(heap, IN_EVERY_SHARD);
    pid_t waiter;
    IN_CHILD (waiter) {
        const struct itimerval ticks = {.it_interval.tv_usec = 200, .it_value.tv_usec = 200};
        require_ok(sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore_tick}, NULL));
        require_ok(setitimer(ITIMER_REAL, &ticks, NULL));
        be_patient(heap);
        _Atomic uint32_t word = 0;
        require(!futex_wait(&word, 0, SECOND)); /* a signal is no wake-up */
        require_ref(shm_alloc(heap, MIB));
    }
    WAIT_UNTIL(a_shard_is_awaited(heap));
    child_kill(stopped);
    child_join(waiter);
}
END_TEST

/* It needs a descriptor to ask the kernel who is dead, and there is no broker to give it one. */
START_TEST(a_waiter_that_closed_its_descriptors_borrows_one_to_take_a_lock_over)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    pid_t stopped = start_stopped_client(heap, IN_EVERY_SHARD);
    pid_t waiter;
    IN_CHILD (waiter) {
        be_patient(heap);
        closefrom(0);
        require_ref(shm_alloc(heap, MIB));
    }
    WAIT_UNTIL(a_shard_is_awaited(heap));
    child_kill(stopped);
    child_join(waiter);
}
END_TEST

START_TEST(the_broker_restarts_and_stops_while_a_client_is_stopped_in_a_lock)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    shm_heap *heap = heap_attach(NULL, 0);
    start_stopped_client(heap, IN_EVERY_SHARD);
    pid_t first = broker_pid(keeper);
    require_ok(kill(first, SIGKILL));
    WAIT_UNTIL(!process_runs(first));
    require_eq(shm_heap_id(heap_attach(NULL, 0)), shm_heap_id(heap));
    require_broker_and_shmstat_answer(heap, broker_pid(keeper));
    run_ok("shmctl stop");
    child_join(keeper);
}
END_TEST

/* The only free pages lie in the chunk that the stopped client has locked. */
START_TEST(a_refusal_names_the_client_that_has_locked_the_last_room)
{
    shmd_start(NULL, "--limit 4M --capacity 4M");
    shm_heap *heap = heap_attach(NULL, 0);
    pid_t stopped = start_stopped_client(heap, IN_CHUNKS);
    ((struct heap *)heap)->patience_ms = 1;
    require_error(shm_alloc(heap, MIB), 0, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_HELD_UP);
    require_contains(shm_last_error(), text_of("process %d ", stopped));
    require_ok(kill(stopped, SIGCONT));
    child_join(stopped);
    be_patient(heap);
    require_ref(shm_alloc(heap, MIB));
}
END_TEST

/* Starts a client that stops with every `stride`th lock of some mcentrals, from the `first` on. */
static pid_t start_holder(struct heap *heap, struct mcentral *mcentrals, size_t count, size_t first,
                          size_t stride)
{
    pid_t client;
    IN_CHILD (client) {
        for (size_t i = first; i < count * MCENTRAL_LOCKS; i += stride)
            WAIT_UNTIL(
                lock_acquire(heap, &mcentrals[i / MCENTRAL_LOCKS].locks[i % MCENTRAL_LOCKS]));
        raise(SIGSTOP);
    }
    wait_until_stopped(client);
    return client;
}

/* A waiter flags a lock before it sleeps on it. */
static bool sleeps_and_gives_up(struct heap *heap, struct lock *lock)
{
    lock->word &= ~LOCK_CONTENDED;
    require(!lock_acquire(heap, lock) && !lock_outwait(heap));
    return lock->word & LOCK_CONTENDED;
}

START_TEST(one_wait_serves_for_every_lock_of_every_stopped_holder)
{
    enum { HOLDERS = 4, WAIT_MS = 20 };
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    struct heap *heap = (struct heap *)heap_attach(NULL, 0);
    struct mcentral *mcentrals = heap->header->mcentrals;
    shmd_kill(keeper);
    for (size_t i = 0; i < HOLDERS; i++)
        start_holder(heap, mcentrals, SPAN_CLASSES, i, HOLDERS);
    heap->patience_ms = WAIT_MS;
    WAIT_UNTIL(sleeps_and_gives_up(heap, mcentrals->locks));
    sleep_ms(WAIT_MS); /* The other turns were noted a moment later than that one. */
    for (size_t i = 0; i < (size_t)SPAN_CLASSES * MCENTRAL_LOCKS; i++)
        require(
            !sleeps_and_gives_up(heap, &mcentrals[i / MCENTRAL_LOCKS].locks[i % MCENTRAL_LOCKS]));

    /* A holder that has run since, and has taken its lock afresh, is waited for again. */
    struct lock *lock = mcentrals->locks;
    WAIT_UNTIL(++lock->turns && sleeps_and_gives_up(heap, lock));
}
END_TEST

/* A wait for each in turn would outlast the patience of shm_collect. */
START_TEST(a_collection_ends_however_many_holders_are_stopped)
{
    enum { SIZES = 4, HOLDERS = SIZES * MCENTRAL_LOCKS };
    shm_heap *handle = heap_start("64M");
    struct heap *heap = (struct heap *)handle;
    pid_t holders[HOLDERS];
    shm_set_gc_percent(handle, -1);
    for (size_t size = KIB; size < KIB << SIZES; size *= 2)
        for (size_t made = 0; made < MIB / 2; made += size)
            require_ok(shm_release(handle, require_ref(shm_new(handle, size, 0))));
    require_ok(shm_flush(handle));
    for (size_t i = 0; i < HOLDERS; i++) {
        unsigned span_class = span_class_of(size_class_of(KIB << i / MCENTRAL_LOCKS), NOSCAN);
        holders[i] = start_holder(heap, &heap->header->mcentrals[span_class], 1, i % MCENTRAL_LOCKS,
                                  MCENTRAL_LOCKS);
    }
    require_ok(shm_collect(handle));
    require_ok(shm_collect(handle));
    require(heap->header->gc.unswept_cycle != 0);
    for (size_t i = 0; i < HOLDERS; i++)
        child_kill(holders[i]);
    WAIT_UNTIL(live_after_collection(handle) == 0);
    require_heap_sound();
}
END_TEST

/* Starts a client that stops where a free or a resize of a large object has just begun. */
static pid_t start_owner(shm_heap *heap, shm_ref ref)
{
    pid_t client;
    IN_CHILD (client) {
        struct mcache *cache = mcache_of(heap);
        require(large_own(cache, mcache_span_of(cache, ref), ref));
        raise(SIGSTOP);
    }
    wait_until_stopped(client);
    return client;
}

static shm_ref large_with_dead_owner(shm_heap *heap)
{
    shm_ref ref = stamped_alloc(heap, MIB, 1);
    child_kill(start_owner(heap, ref));
    return ref;
}

static void free_in_every_way(shm_heap *heap)
{
    require_ok(shm_free(heap, large_with_dead_owner(heap)));

    shm_ref ref = large_with_dead_owner(heap);
    require_eq(shm_realloc(heap, ref, MIB / 2), ref);
    child_kill(start_owner(heap, ref));
    shm_ref moved = require_ref(shm_realloc(heap, ref, SIZE));
    require(!is_live(heap, ref) && has_stamp(heap, moved, SIZE, 1));
    require_ok(shm_free(heap, moved));

    shm_ref guard = require_ref(shm_calloc(heap, 1, sizeof(shm_mutex)));
    shm_mutex *mutex = shm_ptr(heap, guard);
    ref = large_with_dead_owner(heap);
    require_ok(shm_mutex_lock(heap, mutex, 0));
    require_ok(shm_tx_free(heap, mutex, ref));
    require_ok(shm_mutex_unlock(heap, mutex));
    require(!is_live(heap, ref));
    require_ok(shm_free(heap, guard));
}

START_TEST(a_free_takes_a_large_object_from_its_dead_owner_while_the_reaper_is_stopped)
{
    shm_heap *heap = heap_start("64M");
    struct lock *reaper = &((struct heap *)heap)->header->reaper;
    pid_t stopped = start_stopped_client(heap, IN_REAPER);
    free_in_every_way(heap);
    require(!(reaper->word & LOCK_CONTENDED));
    require_ok(kill(stopped, SIGCONT));
    child_join(stopped);
    WAIT_UNTIL(live_after_collection(heap) == 0);
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_free_leaves_a_large_object_to_an_owner_that_is_only_stopped)
{
    shm_heap *heap = heap_start("64M");
    shm_ref ref = stamped_alloc(heap, MIB, 1);
    pid_t owner = start_owner(heap, ref);
    require_error(shm_free(heap, ref), -1, EINVAL);
    require(is_live(heap, ref));
    child_kill(owner);
    require_ok(shm_free(heap, ref));
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS("stopped", a_client_stopped_anywhere_is_never_reaped_and_freezes_nothing,
                     killing_a_client_stopped_in_a_lock_frees_its_waiters_with_no_broker,
                     a_waiter_under_a_fast_timer_still_notices_that_the_holder_died,
                     a_waiter_that_closed_its_descriptors_borrows_one_to_take_a_lock_over,
                     the_broker_restarts_and_stops_while_a_client_is_stopped_in_a_lock,
                     a_refusal_names_the_client_that_has_locked_the_last_room,
                     one_wait_serves_for_every_lock_of_every_stopped_holder,
                     a_collection_ends_however_many_holders_are_stopped,
                     a_free_takes_a_large_object_from_its_dead_owner_while_the_reaper_is_stopped,
                     a_free_leaves_a_large_object_to_an_owner_that_is_only_stopped);
}

/* What a call does when the heap has no room for it. */
#include "client/cache/limit.h"

#include <errno.h>
#include <stdio.h>

#include "client/cache/explain.h"
#include "client/cache/grow.h"
#include "client/cache/lifecycle.h"
#include "client/handle/broker_wait.h"
#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/heap_clock.h"
#include "heap/base/lock.h"
#include "heap/base/mailbox.h"
#include "heap/base/threads.h"
#include "heap/reap.h"
#include "heap/span/sweep.h"
#include "heap/table/site.h"
#include "heap/table/table.h"
#include "os/clock.h"
#include "os/error.h"

enum {
    COLLECTOR_PATIENCE_MS = 2000,
    /* An object that was in use while one cycle ran is freed only by the next. */
    CYCLES_BEFORE_REFUSAL = 2,
    /* Asking the kernel about each client takes microseconds. With more than this many, a thread
     * rests between looks, and leaves the rest to the broker. */
    FEW_CLIENTS = 16,
};

#define REST_PER_CLIENT (MILLISECOND / 5)

/* ---- Freeing without the broker ---- */

static void reclaim_from_the_dead(struct mcache *cache)
{
    struct heap *heap = cache->heap;
    uint32_t clients = heap_client_count(heap);
    if (clients <= FEW_CLIENTS || clock_coarse() >= cache->at_limit.next_death_check) {
        clients_retire_dead(heap);
        cache->at_limit.next_death_check = clock_coarse() + clients * REST_PER_CLIENT;
    }
    /* A process that was killed may also have freed objects and not announced them. */
    if ((atomic_load(&heap->header->orphans) || lock_holder(&heap->header->reaper)) &&
        reap_orphans(heap)) {
        sweep_spans(heap, 1, heap_span_count(heap), SWEEP_THOROUGH);
        sites_sweep(heap);
    }
}

bool limit_reclaim(struct mcache *cache)
{
    struct heap *heap = cache->heap;
    uint64_t state = gc_state(heap);
    mcache_flush(cache);
    reclaim_from_the_dead(cache);
    if (gc_phase(state) == GC_SWEEP && cache->at_limit.swept_cycle != gc_cycle(state)) {
        cache->at_limit.swept_cycle = gc_cycle(state);
        sweep_spans(heap, 1, heap_span_count(heap), SWEEP_COLLECTED);
    }
    if (atomic_load(&heap->header->mheap.unfreed_records))
        tables_sweep(heap);
    return sweep_changed(heap);
}

/* ---- Waiting ---- */

enum garbage {
    GARBAGE_NONE,
    GARBAGE_AWAITED,
    GARBAGE_OUT_OF_REACH,
};

struct shortage {
    struct mcache *cache;
    limit_attempt attempt;
    void *context;
    struct waiting waiting;
    enum garbage garbage;
    char holdup[200];              /* why the garbage is out of reach */
    const struct lock *stuck_lock; /* that kept the latest attempt from some memory, or NULL */

    struct broker_wait broker;
    uint64_t cycle;  /* that is being waited for, or 0 */
    uint32_t cycles; /* that have ended since another waiter was last served */
    uint32_t served; /* queue.served when that was */
    bool has_seen_cycle;
};

static bool may_have_garbage(const struct heap *heap)
{
    const struct heap_header *header = heap->header;
    /* The broker sets each of these before it clears the one that is read before it. */
    return load_relaxed(&header->gc.in_use) &&
           (heap_clock_passed(heap, atomic_load(&header->roots.next_expiry)) ||
            atomic_load(&header->roots.is_expiring) || atomic_load(&header->gc.dropped) ||
            gc_phase(gc_state(heap)) != GC_IDLE);
}

/* True if the collector is waiting for this very thread, or for a section that an earlier call of
 * this process has given up on already. */
static bool is_in_vain(const struct shortage *shortage)
{
    struct mcache *cache = shortage->cache;
    struct heap *heap = cache->heap;
    uint64_t awaited = atomic_load(&heap->header->gc.awaited_epoch);
    uint64_t section = load_relaxed(&cache->slot->section);
    if (!gc_is_marking(gc_state(heap)))
        return false;
    if (section != 0 && section < awaited) {
        error_set(EDEADLK, "this thread has a section open, which the collector is waiting for; "
                           "call shm_leave first");
        return true;
    }
    uint32_t client = load_relaxed(&cache->handle->abandoned_epoch) == awaited
                          ? client_with_older_section(heap, awaited)
                          : 0;
    if (client)
        broker_wait_blame(heap, HOLDUP_SECTION, client);
    return client != 0;
}

/* Asks for a collection if one may help, and says how it is getting on. */
static enum garbage follow_collector(struct shortage *shortage)
{
    struct heap *heap = shortage->cache->heap;
    shm_heap *handle = shortage->cache->handle;
    uint32_t served = atomic_load(&heap->header->queue.served);
    if (shortage->cycle && gc_cycles_completed(gc_state(heap)) >= shortage->cycle) {
        shortage->cycle = 0;
        shortage->cycles++;
        shortage->has_seen_cycle = true;
    }
    if (served != shortage->served)
        shortage->cycles = 0;
    shortage->served = served;
    if (shortage->cycles >= CYCLES_BEFORE_REFUSAL || !may_have_garbage(heap))
        return GARBAGE_NONE;

    if (!shortage->cycle) {
        shortage->cycle = mailbox_request_cycle(heap);
        broker_wait_begin(&shortage->broker, handle, COLLECTOR_PATIENCE_MS);
    }
    if (!is_in_vain(shortage)) {
        if (broker_wait_check(&shortage->broker) == 0)
            return GARBAGE_AWAITED;
        store_relaxed(&handle->abandoned_epoch, atomic_load(&heap->header->gc.awaited_epoch));
    }
    (void)snprintf(shortage->holdup, sizeof shortage->holdup, "%s", error_text());
    return GARBAGE_OUT_OF_REACH;
}

/* Frees what it can and makes the attempt. It goes round again while that frees more, and, unless a
 * collection is still to come, while busy locks that kept it from something are released. */
static bool reclaim_and_try(struct shortage *shortage)
{
    struct mcache *cache = shortage->cache;
    uint64_t deadline = deadline_after(cache->heap->patience_ms);
    for (bool again = true, last = false; again && !last; memory_queue_stay(&shortage->waiting)) {
        /* The process may have been stopped until now, so a whole round follows the deadline. */
        last = clock_now() > deadline;
        lock_forget_busy();
        again = limit_reclaim(cache);
        if (shortage->attempt(cache, shortage->context))
            return true;
        if (!again && shortage->garbage != GARBAGE_AWAITED) {
            again = lock_outwait(cache->heap);
            shortage->stuck_lock = again ? NULL : lock_busy();
        }
    }
    return false;
}

/* The state of the garbage is always settled before the attempt that it explains. */
static bool wait_for_room(struct shortage *shortage, uint32_t pages)
{
    struct mcache *cache = shortage->cache;
    _Atomic uint32_t *answers = &cache->heap->header->mailbox.answers;
    shortage->garbage = may_have_garbage(cache->heap) ? GARBAGE_AWAITED : GARBAGE_NONE;
    for (;;) {
        uint32_t answer = atomic_load(answers);
        memory_queue_stay(&shortage->waiting);
        /* Those ahead may be waiting for a collection that this thread's section holds up. */
        cache->at_limit.ignores_queue = shortage->garbage == GARBAGE_OUT_OF_REACH;
        /* A wider slot wastes memory, so a collection gets its chance first. */
        cache->at_limit.takes_any_slot =
            shortage->garbage != GARBAGE_AWAITED || shortage->has_seen_cycle;
        bool its_turn = !grow_must_wait(cache, pages);
        bool served = its_turn && reclaim_and_try(shortage);
        cache->at_limit.ignores_queue = cache->at_limit.takes_any_slot = false;
        if (served)
            return true;
        /* A waiter that had lost its ticket may have come back ahead during the attempt. */
        if (its_turn && shortage->garbage != GARBAGE_AWAITED &&
            (shortage->garbage == GARBAGE_OUT_OF_REACH || !grow_must_wait(cache, pages)))
            return false;

        struct saved_error earlier; /* the next attempt may succeed even without the collector */
        error_save(&earlier);
        shortage->garbage = follow_collector(shortage);
        error_restore(&earlier);
        if (its_turn && shortage->garbage == GARBAGE_AWAITED)
            broker_wait_nap(cache->heap, answer);
        else if (!its_turn && shortage->garbage != GARBAGE_OUT_OF_REACH)
            memory_queue_nap(&shortage->waiting);
    }
}

/* ---- Refusing ---- */

static void refuse(const struct shortage *shortage, size_t size)
{
    struct heap *heap = shortage->cache->heap;
    bool held_up = shortage->garbage == GARBAGE_OUT_OF_REACH || shortage->stuck_lock;
    atomic_fetch_add(&heap->header->counters.failed_allocations, 1);
    if (shortage->garbage == GARBAGE_OUT_OF_REACH) {
        error_set(ENOMEM, "no room for %zu bytes, and garbage cannot be collected: %s", size,
                  shortage->holdup);
    } else if (held_up) {
        broker_wait_blame(heap, HOLDUP_LOCK, lock_holder(shortage->stuck_lock));
        error_set(ENOMEM, "no room for %zu bytes, and some memory is out of reach: %s", size,
                  error_text());
    } else {
        explain_full(heap, size);
    }
    error_set_shortage(held_up ? SHM_SHORTAGE_HELD_UP : SHM_SHORTAGE_FULL);
}

/* What a waiter asks the others to leave it: a span, and a page for its records. */
static uint32_t pages_for(size_t size)
{
    return 1 + (size > MAX_SMALL_SIZE ? (uint32_t)(round_up(size, PAGE_BYTES) / PAGE_BYTES)
                                      : size_classes[size_class_of(size)].npages);
}

bool limit_retry(struct mcache *cache, size_t size, limit_attempt attempt, void *context)
{
    struct shortage shortage = {.cache = cache, .attempt = attempt, .context = context};
    bool served = false;
    if (!heap_can_never_fit(cache->heap, size)) {
        memory_queue_join(&shortage.waiting, cache->heap, cache->thread, pages_for(size));
        served = wait_for_room(&shortage, pages_for(size));
        memory_queue_leave(&shortage.waiting, served);
    }
    if (!served)
        refuse(&shortage, size);
    return served;
}

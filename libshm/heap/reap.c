/* Reaping. It finds orphans by walking the tables, so it needs nothing from their dead owners. */
#include "heap/reap.h"

#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/kinds.h"
#include "heap/mutex/mutex_reap.h"
#include "heap/page/shard_tx.h"
#include "heap/reach/barrier.h"
#include "heap/reach/holds.h"
#include "heap/reach/roots.h"
#include "heap/span/mcentral.h"
#include "heap/span/mheap.h"
#include "heap/span/object.h"
#include "heap/span/spanset.h"

enum {
    /* With one client joining for each call, the dead then stay under about a third of the living.
     */
    CLIENTS_ASKED_AFTER = 4,
    /* Reaping reads every span record. This many take less time than one fresh page does. */
    SPANS_PER_CACHED_PAGE = 64,
};

struct thread_set {
    uint64_t words[THREAD_SLOTS / 64];
};

static bool has_thread(const struct thread_set *set, uint32_t thread)
{
    return thread < THREAD_SLOTS && set->words[thread / 64] >> thread % 64 & 1;
}

static void find_dead_threads(struct heap *heap, struct thread_set *dead)
{
    for (uint32_t thread = 1, count = heap_thread_count(heap); thread < count; thread++) {
        _Atomic uint32_t *slot = &heap->threads[thread].client;
        uint32_t client = load_acquire(slot);
        /* The second load tells a dead client from one that freed the slot and then detached. */
        if (client && !client_is_attached(heap, client) && load_acquire(slot) == client)
            dead->words[thread / 64] |= (uint64_t)1 << thread % 64;
    }
}

static void repair_lock(struct heap *heap, struct lock *lock)
{
    if (lock_is_abandoned(heap, lock) && lock_try(heap, lock))
        lock_release(lock);
}

/* Anyone who met these locks would take them over too. Doing it now keeps an old id from outliving
 * its generation. */
static void repair_locks(struct heap *heap)
{
    shards_repair(heap);
    repair_lock(heap, &heap->header->mheap.punch_lock);
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++)
        for (unsigned i = 0; i < MCENTRAL_LOCKS; i++)
            repair_lock(heap, &heap->header->mcentrals[span_class].locks[i]);
}

static void reap_span(struct heap *heap, const struct span_view *view,
                      const struct thread_set *dead)
{
    uint32_t owner = view->owner;
    if (view->kind == SPAN_REGION) {
        /* The second look tells a dead client's span from one that was freed before a detach. */
        if (owner && !client_is_attached(heap, owner) && mspan_unchanged(view) &&
            load_acquire(&view->span->owner) == owner)
            mspan_discard(heap, view->id);
    } else if (has_thread(dead, owner & ~OWNER_IDLE) && view->kind == SPAN_SMALL) {
        /* If it is empty, a sweep frees it, unless the dead client's successor takes it first. */
        mcentral_return_span(heap, view->id);
    } else if (has_thread(dead, owner & ~OWNER_IDLE)) {
        atomic_compare_exchange_strong(&view->span->owner, &owner, 0);
        mcentral_tidy_soon(heap, view);
    }
}

static void reap_spans(struct heap *heap, const struct thread_set *dead)
{
    for (uint32_t id = 1, count = heap_span_count(heap); id < count; id++) {
        struct span_view view;
        if (load_relaxed(&heap->spans[id].owner) != 0 && mspan_snapshot(heap, id, &view))
            reap_span(heap, &view, dead);
    }
}

static bool reap_holds(struct heap *heap)
{
    bool complete = true;
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_HOLDS, page + 1));)
        complete = holds_free_if_orphaned(heap, page * RECORDS_PER_PAGE) && complete;
    return complete;
}

static void reap_thread(struct heap *heap, uint32_t thread)
{
    /* It may have made one of these objects grey without telling the collector, or have made one
     * with an earlier cycle's colour. */
    for (unsigned i = 0; i < HAZARDS; i++) {
        struct object object;
        shm_ref ref = load_acquire(&heap->threads[thread].hazards[i]);
        if (lifetime_is_collected(object_find(heap, ref, &object))) {
            spanset_push(heap, SET_GREY, object.view.id);
            if (object_is_white(heap, ref))
                gc_note_stale_garbage(heap);
            gc_note_drop(heap);
        }
        if (ref)
            roots_recheck_expiry(heap);
    }
    atomic_store(&heap->header->mheap.unfreed_records, 1);
    thread_end(heap, thread);
}

static bool reap_locked(struct heap *heap)
{
    struct thread_set dead = {0};
    find_dead_threads(heap, &dead);
    repair_locks(heap);
    reap_spans(heap, &dead);
    /* The slots go last, so that a killed reaper's successor can still tell whose the spans are. */
    for (uint32_t thread = 1, count = heap_thread_count(heap); thread < count; thread++)
        if (has_thread(&dead, thread))
            reap_thread(heap, thread);
    bool complete = mutex_logs_reap(heap);
    return reap_holds(heap) && complete;
}

bool reap_orphans(struct heap *heap)
{
    struct heap_header *header = heap->header;
    if (!lock_acquire(heap, &header->reaper))
        return false;
    store_fenced(&header->orphans, 0);
    bool done = reap_locked(heap);
    if (!done)
        atomic_store(&header->orphans, 1);
    lock_release(&header->reaper);
    return done;
}

void reap_some_dead(struct heap *heap, uint32_t *cursor)
{
    uint32_t count = heap_thread_count(heap), first = *cursor, asked = 0;
    uint64_t pages = 0;
    for (uint32_t turn = 1; turn <= count; turn++) {
        const struct thread *thread = &heap->threads[(first + turn) % count];
        uint32_t client = load_acquire(&thread->client);
        uint32_t budget = load_relaxed(&thread->budget);
        if (!client || !budget || client == heap->client)
            continue;
        if (asked < CLIENTS_ASKED_AFTER && client_is_attached(heap, client)) {
            asked++;
            *cursor = (first + turn) % count;
            if (!client_is_alive(heap, client))
                client_retire(heap, client);
        }
        pages += client_is_attached(heap, client) ? 0 : budget;
    }
    if (pages * SPANS_PER_CACHED_PAGE > heap_span_count(heap))
        reap_orphans(heap);
}

uint32_t reap_last_broker(struct heap *heap, int lease_fd)
{
    uint32_t id = client_claim_broker(heap, lease_fd);
    if (!id)
        return 0;
    thread_end(heap, BROKER_THREAD);
    store_release(&heap->threads[BROKER_THREAD].client, id);
    /* The last broker may have been killed while it changed or swept a table. */
    atomic_store(&heap->header->mheap.unfreed_records, 1);
    return id;
}

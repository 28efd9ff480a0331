/* Reaping. It finds orphans by walking the tables, so it needs nothing from their dead owners. */
#include "heap/reap.h"

#include "heap/clients.h"
#include "heap/lock.h"
#include "heap/mcentral.h"
#include "heap/mheap.h"
#include "heap/roots.h"
#include "heap/undo.h"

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

static bool is_abandoned(const struct heap *heap, const struct lock *lock)
{
    uint32_t holder = lock_holder(lock);
    return holder && !client_is_attached(heap, holder);
}

/* Takes and releases the locks that dead clients hold. The next waiter would do so too, but a lock
 * may go unused until a new client has the same id, and would then seem to be held by it. */
static bool repair_locks(struct heap *heap)
{
    for (unsigned span_class = 0; span_class < SPAN_CLASSES; span_class++) {
        struct lock *lock = &heap->header->mcentrals[span_class].lock;
        if (is_abandoned(heap, lock) && lock_acquire(heap, lock))
            lock_release(heap, lock);
    }
    return !is_abandoned(heap, &heap->header->roots.lock) || roots_settle(heap);
}

static bool reap_span(struct heap *heap, const struct span_view *view,
                      const struct thread_set *dead)
{
    uint32_t owner = view->owner;
    if (view->kind == SPAN_REGION)
        return client_is_attached(heap, owner) || mheap_free_span(heap, view) ||
               !mspan_unchanged(view);
    if (!has_thread(dead, owner & ~OWNER_IDLE))
        return true;
    if (view->kind == SPAN_SMALL)
        return mcentral_uncache_span(heap, view, owner);
    atomic_compare_exchange_strong(&view->span->owner, &owner, 0);
    return mcentral_tidy(heap, view);
}

static bool reap_spans(struct heap *heap, const struct thread_set *dead)
{
    for (uint32_t id = 1, count = heap_span_count(heap); id < count; id++) {
        struct span_view view;
        if (load_relaxed(&heap->spans[id].owner) != 0 && mspan_snapshot(heap, id, &view) &&
            !reap_span(heap, &view, dead))
            return false;
    }
    return true;
}

static bool reap_holds(struct heap *heap)
{
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_HOLDS, page + 1));) {
        struct record_page *descriptor = &heap->record_pages[page];
        if (client_is_attached(heap, racy_load(&descriptor->client)))
            continue;
        if (!mheap_lock(heap))
            return false;
        if (descriptor->kind == RECORD_HOLDS && !client_is_attached(heap, descriptor->client) &&
            !fixalloc_free(heap, page * RECORDS_PER_PAGE))
            undo_rollback(heap);
        mheap_unlock(heap);
        store_relaxed(&heap->header->gc.dropped, 1);
    }
    return true;
}

static bool reap_locked(struct heap *heap)
{
    struct thread_set dead = {0};
    find_dead_threads(heap, &dead);

    /* A dead thread may have been making a span. Roll that back before anyone can be given it. */
    if (!mheap_lock(heap))
        return false;
    mheap_unlock(heap);
    if (!repair_locks(heap) || !reap_holds(heap) || !reap_spans(heap, &dead))
        return false;

    /* Free the thread slots last. If this reaper is killed, the next one needs them to tell which
     * spans belonged to dead threads. */
    for (uint32_t thread = 1, count = heap_thread_count(heap); thread < count; thread++)
        if (has_thread(&dead, thread))
            thread_leave(heap, thread);
    return true;
}

bool reap_orphans(struct heap *heap)
{
    struct heap_header *header = heap->header;
    if (!lock_acquire(heap, &header->reaper))
        return false;
    atomic_store(&header->orphans, 0);
    bool done = reap_locked(heap);
    if (!done)
        atomic_store(&header->orphans, 1);
    lock_release(heap, &header->reaper);
    return done;
}

/* Asking things of the broker. */
#include "client/api/control.h"

#include <errno.h>

#include "client/cache/grow.h"
#include "client/handle/handle.h"
#include "client/handle/reconnect.h"
#include "client/process/current.h"
#include "heap/clients.h"
#include "heap/gc.h"
#include "heap/heap_clock.h"
#include "heap/mailbox.h"
#include "heap/memlock.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"

enum { PATIENCE_MS = 10000, HAND_BACK_TIMEOUT_MS = 5000 };

#define NAP (20 * MILLISECOND)

/* How long the broker may be silent before a waiter checks that it is alive. A keeper restarts its
 * broker well within this time, unless the broker keeps failing. */
#define BROKER_GRACE (2 * SECOND)

enum request { COLLECTION, TRIM };

static bool is_done(const struct heap *heap, enum request request, uint64_t number)
{
    if (request == TRIM)
        return atomic_load(&heap->header->mailbox.trims_done) >= number;
    return gc_cycles_completed(gc_state(heap)) >= number;
}

/* Sets the error for a wait that timed out. The broker notes in the mailbox which client it is
 * waiting for. That note is stale unless the broker has run during our wait. */
static int explain_holdup(const struct heap *heap, uint64_t waited)
{
    const struct broker_mailbox *mailbox = &heap->header->mailbox;
    uint32_t holdup = load_relaxed(&mailbox->holdup);
    const struct client *client = client_record(heap, load_relaxed(&mailbox->holdup_client));
    if (holdup == HOLDUP_NONE || broker_silence(heap) >= waited)
        return error_set(ETIMEDOUT, "the broker makes no progress; if it is stopped, continue it");
    return error_set(ETIMEDOUT,
                     holdup == HOLDUP_SECTION
                         ? "process %d (%.48s) keeps a section open; it must call shm_leave"
                         : "process %d (%.48s) is stopped inside a lock; continue it or kill it",
                     load_relaxed(&client->pid), client->name);
}

static int await(shm_heap *handle, enum request request, uint64_t number, int patience_ms)
{
    struct heap *heap = &handle->heap;
    struct broker_mailbox *mailbox = &heap->header->mailbox;
    uint64_t progress = load_relaxed(&mailbox->progress);
    uint64_t deadline = deadline_after(patience_ms);
    for (;;) {
        uint32_t answers = atomic_load(&mailbox->answers);
        if (is_done(heap, request, number))
            return 0;
        if (load_relaxed(&mailbox->progress) != progress) {
            progress = load_relaxed(&mailbox->progress);
            deadline = deadline_after(patience_ms);
        }
        reconnect_if_unserved(handle);
        bool expired = clock_now() >= deadline;
        if ((expired || broker_silence(heap) > BROKER_GRACE) && !broker_is_alive(heap))
            return error_set(ENOTCONN, "no broker serves the heap; start `shmd --heap %s`",
                             handle->link.path);
        if (expired)
            return explain_holdup(heap, (uint64_t)patience_ms * MILLISECOND);
        futex_wait(&mailbox->answers, answers, NAP);
    }
}

int control_collect(struct mcache *cache, int patience_ms)
{
    if (cache->state->depth > 0)
        return error_set(EDEADLK, "this thread has a section open, which a collection would wait "
                                  "for; call shm_leave first");
    return await(mcache_handle(cache), COLLECTION, mailbox_request_cycle(cache->heap), patience_ms);
}

int shm_collect(shm_heap *handle)
{
    struct mcache *cache = mcache_of(handle);
    return cache ? control_collect(cache, PATIENCE_MS) : -1;
}

int shm_trim(shm_heap *handle)
{
    if (shm_flush(handle) != 0)
        return -1;
    return await(handle, TRIM, mailbox_request_trim(&handle->heap), PATIENCE_MS);
}

int shm_set_limit(shm_heap *handle, uint64_t bytes)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return -1;
    if (bytes >= MIN_LIMIT && bytes < heap_bytes_in_use(cache->heap))
        grow_reclaim(cache);
    if (mheap_set_limit(cache->heap, bytes) != 0)
        return -1;
    mailbox_ring(cache->heap);
    return 0;
}

int shm_lock_memory(shm_heap *handle)
{
    /* Flushing joins the heap, and lifts debug mode's guards on what this thread has freed. */
    return shm_flush(handle) == 0 ? memlock_heap(&handle->heap) : -1;
}

int shm_set_gc_percent(shm_heap *handle, int percent)
{
    if (!handle_can_write(handle))
        return -1;
    store_relaxed(&handle->heap.header->gc.percent, percent);
    mailbox_ring(&handle->heap);
    return 0;
}

int shm_reconnect(shm_heap *handle)
{
    return handle_can_write(handle) ? reconnect_offer(handle, HAND_BACK_TIMEOUT_MS) : -1;
}

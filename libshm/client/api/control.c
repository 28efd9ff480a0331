/* Asking things of the broker. */
#include <errno.h>

#include "client/cache/limit.h"
#include "client/handle/broker_wait.h"
#include "client/handle/handle.h"
#include "client/handle/reconnect.h"
#include "client/process/current.h"
#include "heap/base/gc.h"
#include "heap/base/mailbox.h"
#include "heap/page/memlock.h"
#include "heap/span/mheap.h"
#include "os/error.h"

enum { HAND_BACK_TIMEOUT_MS = 5000 };

enum request { COLLECTION, TRIM };

static bool is_done(const struct heap *heap, enum request request, uint64_t number)
{
    if (request == TRIM)
        return atomic_load(&heap->header->mailbox.trims_done) >= number;
    return gc_cycles_completed(gc_state(heap)) >= number;
}

static int await(shm_heap *handle, enum request request, uint64_t number)
{
    struct heap *heap = &handle->heap;
    struct broker_wait wait;
    broker_wait_begin(&wait, handle, handle->request_patience_ms);
    for (;;) {
        uint32_t answer = atomic_load(&heap->header->mailbox.answers);
        if (is_done(heap, request, number))
            return 0;
        if (broker_wait_check(&wait) != 0)
            return -1;
        broker_wait_nap(heap, answer);
    }
}

int shm_collect(shm_heap *heap)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    if (cache->state->depth > 0)
        return error_set(EDEADLK, "this thread has a section open, which a collection would wait "
                                  "for; call shm_leave first");
    return await(heap, COLLECTION, mailbox_request_cycle(cache->heap));
}

uint64_t shm_reachable_bytes(shm_heap *heap)
{
    return handle_can_read(heap) ? load_relaxed(&heap->heap.header->gc.marked_bytes) : 0;
}

int shm_trim(shm_heap *heap)
{
    if (shm_flush(heap) != 0)
        return -1;
    return await(heap, TRIM, mailbox_request_trim(&heap->heap));
}

int shm_set_limit(shm_heap *heap, uint64_t bytes)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    if (bytes >= MIN_LIMIT && bytes < heap_bytes_in_use(cache->heap))
        limit_reclaim(cache);
    if (mheap_set_limit(cache->heap, bytes) != 0)
        return -1;
    mailbox_ring(cache->heap);
    return 0;
}

int shm_lock_memory(shm_heap *heap)
{
    /* Flushing joins the heap, and lifts debug mode's guards on what this thread has freed. */
    return shm_flush(heap) == 0 ? memlock_heap(&heap->heap) : -1;
}

int shm_set_gc_percent(shm_heap *heap, int percent)
{
    if (!handle_can_write(heap))
        return -1;
    store_relaxed(&heap->heap.header->gc.percent, percent);
    mailbox_ring(&heap->heap);
    return 0;
}

int shm_reconnect(shm_heap *heap)
{
    return handle_can_write(heap) ? reconnect_offer(heap, HAND_BACK_TIMEOUT_MS) : -1;
}

/* Waiting for the broker. */
#include "client/handle/broker_wait.h"

#include <errno.h>

#include "client/handle/reconnect.h"
#include "heap/base/clients.h"
#include "heap/base/heap_clock.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"

#define NAP (20 * MILLISECOND)

/* How long the broker may be silent before a waiter checks that it is alive. A keeper restarts its
 * broker well within this time, unless the broker keeps failing. */
#define BROKER_GRACE (2 * SECOND)

void broker_wait_begin(struct broker_wait *wait, shm_heap *handle, int patience_ms)
{
    uint64_t progress = load_relaxed(&handle->heap.header->mailbox.progress);
    *wait = (struct broker_wait){handle, patience_ms, progress, deadline_after(patience_ms)};
}

int broker_wait_blame(const struct heap *heap, enum holdup holdup, uint32_t client)
{
    const struct client *record = client_record(heap, client);
    return error_set(ETIMEDOUT,
                     holdup == HOLDUP_SECTION
                         ? "process %d (%.48s) keeps a section open; it must call shm_leave"
                         : "process %d (%.48s) is stopped inside a lock; continue it or kill it",
                     load_relaxed(&record->pid), record->name);
}

/* The patience starts afresh whenever the broker has made progress. */
static void note_progress(struct broker_wait *wait)
{
    if (load_relaxed(&wait->handle->heap.header->mailbox.progress) != wait->progress)
        broker_wait_begin(wait, wait->handle, wait->patience_ms);
}

static bool is_silent(const struct broker_wait *wait)
{
    return broker_silence(&wait->handle->heap) >= (uint64_t)wait->patience_ms * MILLISECOND;
}

bool broker_wait_is_promising(struct broker_wait *wait)
{
    struct heap *heap = &wait->handle->heap;
    note_progress(wait);
    return clock_now() < wait->deadline &&
           load_relaxed(&heap->header->mailbox.holdup) == HOLDUP_NONE && !is_silent(wait) &&
           broker_is_alive(heap);
}

int broker_wait_check(struct broker_wait *wait)
{
    struct heap *heap = &wait->handle->heap;
    const struct broker_mailbox *mailbox = &heap->header->mailbox;
    note_progress(wait);
    reconnect_if_unserved(wait->handle);
    bool expired = clock_now() >= wait->deadline;
    if ((expired || broker_silence(heap) > BROKER_GRACE) && !broker_is_alive(heap))
        return error_set(ENOTCONN, "no broker serves the heap; start `shmd --heap %s`",
                         wait->handle->contact.path);
    if (!expired)
        return 0;
    /* The broker notes in the mailbox which client it is waiting for. That note is stale unless the
     * broker has run during this wait. */
    uint32_t holdup = load_relaxed(&mailbox->holdup);
    if (holdup == HOLDUP_NONE || is_silent(wait))
        return error_set(ETIMEDOUT, "the broker makes no progress; if it is stopped, continue it");
    return broker_wait_blame(heap, holdup, load_relaxed(&mailbox->holdup_client));
}

void broker_wait_nap(struct heap *heap, uint32_t answer)
{
    futex_wait(&heap->header->mailbox.answers, answer, NAP);
}

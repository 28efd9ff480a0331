/* The channel calls: checking their arguments, and holding what arrives. */
#include <errno.h>
#include <inttypes.h>

#include "channel/channel_wait.h"
#include "client/api/collected.h"
#include "client/api/lookup.h"
#include "client/handle/handle.h"
#include "client/handle/quick_holds.h"
#include "client/process/current.h"
#include "heap/channel/channel.h"
#include "heap/reach/barrier.h"
#include "heap/span/object.h"
#include "heap/table/finalizer.h"
#include "os/error.h"

enum { PREFETCH_SLOTS = 8 };

/* What one try came to. After TRY_FAILED the error is set. */
enum try { TRY_DONE, TRY_LATER, TRY_FAILED };

static enum try explain(enum channel_result result, shm_ref chan)
{
    if (result == CHANNEL_CLOSED)
        error_set(EPIPE, "channel %#" PRIx64 " is closed", chan);
    if (result == CHANNEL_DAMAGED)
        error_set(EUCLEAN,
                  "channel %#" PRIx64 " has been overwritten; look for a write past the end of the "
                  "object before it",
                  chan);
    return result == CHANNEL_DONE         ? TRY_DONE
           : result == CHANNEL_WOULD_WAIT ? TRY_LATER
                                          : TRY_FAILED;
}

static bool open_channel(const struct heap *heap, shm_ref chan, struct channel_view *view)
{
    struct object object;
    if (object_find_live(heap, chan, &object) != SHM_LIFETIME_CHANNEL) {
        lookup_refuse(heap, chan, "this call needs a channel from shm_chan_new");
        return false;
    }
    if (channel_open(heap, chan, object.size, view))
        return true;
    explain(CHANNEL_DAMAGED, chan);
    return false;
}

static void set_capacity(void *channel, const void *capacity)
{
    racy_store(&((struct channel *)channel)->capacity, *(const size_t *)capacity);
}

shm_ref shm_chan_new(shm_heap *heap, size_t capacity)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return 0;
    if (capacity == 0 || capacity > SHM_CHAN_MAX_CAPACITY) {
        error_set(EINVAL, "a channel cannot have a capacity of %zu; choose one from 1 to %zu",
                  capacity, SHM_CHAN_MAX_CAPACITY);
        return 0;
    }
    struct new_request request = {.size = channel_bytes(capacity),
                                  .caller = __builtin_return_address(0),
                                  .others = CACHE_LINE_CLASSES,
                                  .kind = OBJECT_CHANNEL,
                                  .prepare = set_capacity,
                                  .context = &capacity};
    return collected_new(cache, &request);
}

/* The commit point of a send waits until the message has been written, which takes a cache miss if
 * a receiver read that memory last. A sender's later messages usually lie in the next free slots.
 */
static void prefetch_later_message(const struct heap *heap, const struct object *sent, shm_ref ref)
{
    if (sent->view.kind == SPAN_SMALL && sent->index + PREFETCH_SLOTS < sent->view.nelems &&
        load_relaxed(&sent->slot[PREFETCH_SLOTS]) == SLOT_FREE)
        prefetch_for_write(heap->base + ref + PREFETCH_SLOTS * sent->view.elemsize);
}

/* Checks what is to be sent. Only a collected object needs a hazard, and then a second look. The
 * first is left out for one that the thread is known to hold. */
static bool check_message(struct mcache *cache, shm_ref ref)
{
    struct heap *heap = cache->heap;
    struct object object;
    enum shm_lifetime lifetime = cache->holds.quick && quick_holds_have(cache->holds.quick, ref)
                                     ? SHM_LIFETIME_COLLECTED
                                     : object_find(heap, ref, &object);
    if (lifetime_is_collected(lifetime)) {
        hazards_set(cache->slot, ref, 0);
        lifetime = object_find_live(heap, ref, &object);
    }
    if (lifetime == SHM_LIFETIME_NONE) {
        lookup_refuse(heap, ref, "only a live object can be sent");
        return false;
    }
    if (lifetime_is_collected(lifetime))
        gc_write_barrier(heap, 0, ref);
    prefetch_later_message(heap, &object, ref);
    return true;
}

static enum try try_send(struct waiter *waiter, shm_ref chan, shm_ref ref)
{
    if (!open_channel(waiter->cache->heap, chan, &waiter->view) ||
        !check_message(waiter->cache, ref))
        return TRY_FAILED;
    return explain(channel_send(&waiter->view, ref, 0), chan);
}

int shm_chan_send(shm_heap *heap, shm_ref chan, shm_ref ref, int timeout)
{
    struct waiter waiter = {.cache = mcache_of(heap), .direction = SENDING, .timeout = timeout};
    enum try result = TRY_FAILED;
    while (waiter.cache) {
        result = try_send(&waiter, chan, ref);
        hazards_clear(waiter.cache->slot);
        if (result != TRY_LATER || !channel_wait(&waiter))
            break;
    }
    if (result != TRY_DONE)
        return -1;
    channel_wait_note_success(&waiter);
    return 0;
}

/* Whether this is the first delivery of the object's finalizer. If the broker is killed while it
 * delivers one, the next broker may deliver it again. Only the receiver that removes the
 * finalizer's record returns the message. */
static bool claim_finalizer(struct mcache *cache, shm_ref ref)
{
    for (;;) {
        struct finalizer finalizer = finalizer_get(cache->heap, ref);
        if (!finalizer.due)
            return false;
        finalizer.due = 0;
        if (finalizer_update(cache->heap, cache->thread, &finalizer) != TABLE_STALE)
            return true;
    }
}

/* The hold is taken before the message is, so that a failure to take it loses nothing. */
static enum try try_receive(struct waiter *waiter, shm_ref chan, struct message *message)
{
    struct heap *heap = waiter->cache->heap;
    if (!open_channel(heap, chan, &waiter->view))
        return TRY_FAILED;
    for (;;) {
        enum channel_result result = channel_peek(&waiter->view, message);
        struct object object;
        if (result != CHANNEL_DONE)
            return explain(result, chan);
        __builtin_prefetch(heap->base + message->ref);
        __builtin_prefetch(heap->base + message->later_ref);
        /* If the message is taken meanwhile, this answer may be wrong, but the take then fails. */
        bool collected = lifetime_is_collected(object_find(heap, message->ref, &object));
        if (collected) {
            hazards_set(waiter->cache->slot, message->ref, 0);
            if (!channel_still_has(message))
                continue;
            if (collected_hold(waiter->cache, message->ref) != 0)
                return TRY_FAILED;
        }
        if (channel_take(&waiter->view, message) &&
            (!message->from_finalizer ||
             (collected && claim_finalizer(waiter->cache, message->ref))))
            return TRY_DONE;
        if (collected)
            shm_release(waiter->cache->handle, message->ref);
    }
}

shm_ref shm_chan_recv(shm_heap *heap, shm_ref chan, int timeout)
{
    struct waiter waiter = {.cache = mcache_of(heap), .direction = RECEIVING, .timeout = timeout};
    struct message message = {0};
    enum try result = TRY_FAILED;
    while (waiter.cache) {
        result = try_receive(&waiter, chan, &message);
        hazards_clear(waiter.cache->slot);
        if (result != TRY_LATER || !channel_wait(&waiter))
            break;
    }
    if (result != TRY_DONE)
        return 0;
    channel_wait_note_success(&waiter);
    return message.ref;
}

int shm_chan_put_back(shm_heap *heap, shm_ref chan, shm_ref ref)
{
    struct mcache *cache = mcache_of(heap);
    struct channel_view view;
    if (!cache || !open_channel(cache->heap, chan, &view))
        return -1;
    int status = check_message(cache, ref) ? 0 : -1;
    if (status == 0 && !channel_put_back(&view, ref))
        status = error_set(EAGAIN,
                           "%d messages that were put back are waiting in this channel; try again "
                           "once one has been received",
                           RETURNED_CELLS);
    hazards_clear(cache->slot);
    return status;
}

int shm_chan_wait(shm_heap *heap, shm_ref chan, enum shm_chan_event event, int timeout)
{
    struct waiter waiter = {.cache = mcache_of(heap),
                            .direction = event == SHM_CHAN_ROOM ? SENDING : RECEIVING,
                            .timeout = timeout};
    if (!waiter.cache || !open_channel(waiter.cache->heap, chan, &waiter.view))
        return -1;
    if (event != SHM_CHAN_ROOM && event != SHM_CHAN_MESSAGE)
        return error_set(EINVAL, "%d is not an event; pass SHM_CHAN_MESSAGE or SHM_CHAN_ROOM",
                         (int)event);
    /* A waiter writes to the channel before each nap, so it must notice if that has been freed. */
    while (!channel_is_ready(&waiter))
        if (!channel_wait(&waiter) || !open_channel(waiter.cache->heap, chan, &waiter.view))
            return -1;
    return 0;
}

int64_t shm_chan_length(shm_heap *heap, shm_ref chan)
{
    struct channel_view view;
    if (!handle_can_read(heap) || !open_channel(&heap->heap, chan, &view))
        return -1;
    return (int64_t)channel_length(&view);
}

int shm_chan_close(shm_heap *heap, shm_ref chan)
{
    struct mcache *cache = mcache_of(heap);
    struct channel_view view;
    if (!cache || !open_channel(cache->heap, chan, &view))
        return -1;
    channel_close(&view);
    gc_note_drop(cache->heap); /* finalizers no longer keep it alive */
    return 0;
}

/* The channel calls: checking, holding what arrives, and waiting. */
#include <errno.h>
#include <inttypes.h>

#include "client/api/collected.h"
#include "client/api/lookup.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "heap/barrier.h"
#include "heap/channel.h"
#include "heap/object.h"
#include "heap/special.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"

/* How long a waiter spins before it sleeps. It is a little longer than a sleeping peer takes to
 * wake, so that two busy peers settle into spinning instead of waking each other. */
#define SPIN_TIME (MILLISECOND / 10)

/* The longest sleep. It bounds the delay of a message whose sender is killed before it can wake the
 * receiver. */
#define NAP (50 * MILLISECOND)

enum { PAUSES_PER_CLOCK_READ = 32, MAX_SPIN_BACKOFF = 256 };

enum direction { SENDING, RECEIVING };

/* What one try came to. After TRY_FAILED the error is set. */
enum try { TRY_DONE, TRY_LATER, TRY_FAILED };

struct waiter {
    struct mcache *cache;
    struct channel_view view;
    enum direction direction;
    int timeout;
    uint64_t deadline; /* 0 until the first wait */
};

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

static bool is_ready(const struct waiter *waiter)
{
    return waiter->direction == SENDING ? channel_may_send(&waiter->view)
                                        : channel_may_receive(&waiter->view);
}

/* Spins for a while, and returns true if the channel became ready. Spinning cannot succeed when the
 * peer needs this same CPU, so after each failure more of the following waits skip it. */
static bool spin(const struct waiter *waiter)
{
    struct mcache *cache = waiter->cache;
    if (cache->spin_skips > 0) {
        cache->spin_skips--;
        return false;
    }
    for (uint64_t until = clock_now() + SPIN_TIME; clock_now() < until;) {
        for (int i = 0; i < PAUSES_PER_CLOCK_READ; i++) {
            if (is_ready(waiter)) {
                cache->spin_backoff = 0;
                return true;
            }
            cpu_relax();
        }
    }
    cache->spin_skips = cache->spin_backoff;
    cache->spin_backoff = min_u32(2 * cache->spin_backoff + 1, MAX_SPIN_BACKOFF);
    return false;
}

/* Waits until another try is worthwhile. False, with the error set, once the time is up. */
static bool wait_for_turn(struct waiter *waiter)
{
    struct channel *channel = waiter->view.shared;
    if (waiter->timeout != 0 && waiter->deadline == 0) {
        waiter->deadline = deadline_after(waiter->timeout);
        if (spin(waiter))
            return true;
    }
    uint64_t nap = waiter->timeout == 0 ? 0 : deadline_left(waiter->deadline, NAP);
    if (nap == 0) {
        error_set(ETIMEDOUT, "the channel is still %s after %d ms; try again, or wait longer",
                  waiter->direction == SENDING ? "full" : "empty", waiter->timeout);
        return false;
    }
    _Atomic uint32_t *sleepers =
        waiter->direction == SENDING ? &channel->senders : &channel->receivers;
    uint32_t expected = channel_prepare_sleep(sleepers);
    if (!is_ready(waiter))
        futex_wait(sleepers, expected, nap);
    return true;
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
    /* The count of 1 only serves to put the channel in a span that the collector scans. The
     * collector finds a channel's references by its own layout. */
    struct new_request request = {channel_bytes(capacity), 1, capacity, __builtin_return_address(0),
                                  false};
    return collected_new(cache, &request);
}

static enum try try_send(struct waiter *waiter, shm_ref chan, shm_ref ref)
{
    struct heap *heap = waiter->cache->heap;
    struct object object;
    if (!open_channel(heap, chan, &waiter->view))
        return TRY_FAILED;
    hazards_set(waiter->cache->slot, ref, 0);
    if (object_find_live(heap, ref, &object) == SHM_LIFETIME_NONE) {
        lookup_refuse(heap, ref, "only a live object can be sent");
        return TRY_FAILED;
    }
    gc_write_barrier(heap, 0, ref);
    return explain(channel_send(&waiter->view, ref, 0), chan);
}

int shm_chan_send(shm_heap *heap, shm_ref chan, shm_ref ref, int timeout)
{
    struct waiter waiter = {.cache = mcache_of(heap), .direction = SENDING, .timeout = timeout};
    enum try result = TRY_FAILED;
    while (waiter.cache) {
        result = try_send(&waiter, chan, ref);
        hazards_clear(waiter.cache->slot);
        if (result != TRY_LATER || !wait_for_turn(&waiter))
            break;
    }
    return result == TRY_DONE ? 0 : -1;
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
        /* If the message is taken meanwhile, this answer may be wrong, but the take then fails. */
        bool collected = lifetime_is_collected(object_find(heap, message->ref, &object));
        if (collected) {
            hazards_set(waiter->cache->slot, message->ref, 0);
            if (!channel_still_has(&waiter->view, message))
                continue;
            if (collected_hold(waiter->cache, message->ref) != 0)
                return TRY_FAILED;
        }
        if (channel_take(&waiter->view, message) &&
            (!message->from_finalizer ||
             (collected && claim_finalizer(waiter->cache, message->ref))))
            return TRY_DONE;
        if (collected)
            shm_release(mcache_handle(waiter->cache), message->ref);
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
        if (result != TRY_LATER || !wait_for_turn(&waiter))
            break;
    }
    return result == TRY_DONE ? message.ref : 0;
}

int shm_chan_put_back(shm_heap *heap, shm_ref chan, shm_ref ref)
{
    struct mcache *cache = mcache_of(heap);
    struct channel_view view;
    struct object object;
    if (!cache || !open_channel(cache->heap, chan, &view))
        return -1;
    int status = 0;
    hazards_set(cache->slot, ref, 0);
    if (object_find_live(cache->heap, ref, &object) == SHM_LIFETIME_NONE) {
        status = lookup_refuse(cache->heap, ref, "only a live object can be put back");
    } else {
        gc_write_barrier(cache->heap, 0, ref);
        if (!channel_put_back(&view, ref))
            status = error_set(EAGAIN,
                               "%d messages that were put back are waiting in this channel; try "
                               "again once one has been received",
                               RETURNED_CELLS);
    }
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
    while (!is_ready(&waiter))
        if (!wait_for_turn(&waiter))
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

/* The broker's side of finalizers. */
#include "broker/gc/finalizers.h"

#include <stdlib.h>

#include "heap/base/clients.h"
#include "heap/channel/channel.h"
#include "heap/span/object.h"
#include "heap/table/finalizer.h"
#include "os/array.h"

static bool update(struct heap *heap, const struct finalizer *changed)
{
    return finalizer_update(heap, BROKER_THREAD, changed) == TABLE_DONE;
}

/* False if the channel is gone, damaged or closed, which cancels its finalizers. */
static bool open_channel(const struct heap *heap, shm_ref chan, struct channel_view *view)
{
    struct object object;
    return object_find(heap, chan, &object) == SHM_LIFETIME_CHANNEL &&
           channel_open(heap, chan, object.size, view) && !atomic_load(&view->shared->closed);
}

static shm_ref if_open(const struct heap *heap, shm_ref chan)
{
    struct channel_view view;
    return chan && open_channel(heap, chan, &view) ? chan : 0;
}

static bool is_unreached(const struct marker *marker, shm_ref object)
{
    return object_is_white(marker->heap, object) || tiny_watch_missed(&marker->tiny, object);
}

/* Looking a finalizer up costs several times as much as meeting it in a walk. But even the
 * smallest table takes as long to walk as a few lookups. */
enum { WALKED_PER_LOOKUP = 8, FEW_LOOKUPS = 16 };

/* Visits at least the finalizers whose objects are unreached. No client can reach those objects, so
 * none of them gains a finalizer once they have been listed. */
static bool each_unreached(struct marker *marker, bool (*visit)(struct finalizer, void *marker))
{
    const struct unreached *list = &marker->unreached;
    if (!list->is_complete)
        return finalizers_each(marker->heap, visit, marker);
    bool all_true = true;
    for (size_t i = 0; i < list->count; i++) {
        struct finalizer finalizer = finalizer_get(marker->heap, list->objects[i]);
        all_true = (!finalizer.version || visit(finalizer, marker)) && all_true;
    }
    return all_true;
}

/* A cancelled finalizer must be gone before its channel is swept and the ref is reused. If it
 * cannot be removed now, it keeps its channel for another cycle. False if the object is unreached.
 */
static bool follow_edges(struct marker *marker, struct finalizer finalizer)
{
    struct heap *heap = marker->heap;
    struct finalizer open = finalizer;
    open.armed = if_open(heap, finalizer.armed);
    open.due = finalizer.sent ? finalizer.due : if_open(heap, finalizer.due);
    if ((open.armed != finalizer.armed || open.due != finalizer.due) && update(heap, &open))
        finalizer = open;

    shm_ref unsent = finalizer.sent ? 0 : finalizer.due;
    if (unsent && !object_is_white(heap, unsent))
        mark(marker, finalizer.object);
    if (is_unreached(marker, finalizer.object))
        return false;
    mark(marker, finalizer.armed);
    mark(marker, unsent);
    return true;
}

static bool mark_finalizer(struct finalizer finalizer, void *marker)
{
    follow_edges(marker, finalizer);
    return true;
}

struct listing {
    struct marker *marker;
    size_t walked;
};

static bool mark_or_list(struct finalizer finalizer, void *context)
{
    struct listing *listing = context;
    struct unreached *list = &listing->marker->unreached;
    listing->walked++;
    if (follow_edges(listing->marker, finalizer))
        return true;
    shm_ref *grown = array_with_room(list->objects, &list->room, list->count + 1, sizeof *grown);
    if (!grown)
        return false;
    list->objects = grown;
    list->objects[list->count++] = finalizer.object;
    return true;
}

/* A finalizer whose object has been reached needs no second look: its channels are marked, and the
 * barrier sees to any that a client names later. */
void finalizers_mark(struct marker *marker)
{
    struct unreached *list = &marker->unreached;
    struct listing listing = {marker, 0};
    if (list->is_complete) {
        each_unreached(marker, mark_finalizer);
        return;
    }
    list->count = 0;
    list->is_complete = finalizers_each(marker->heap, mark_or_list, &listing) &&
                        list->count <= max_u64(listing.walked / WALKED_PER_LOOKUP, FEW_LOOKUPS);
}

/* An earlier finalizer that is still due is replaced. Its object is unreachable, so no one can
 * receive it. */
static bool make_due_if_unreached(struct finalizer finalizer, void *context)
{
    const struct marker *marker = context;
    struct heap *heap = marker->heap;
    if (!finalizer.armed || !is_unreached(marker, finalizer.object))
        return true;
    gc_note_drop(heap); /* the object may live for one more cycle, only to be sent */
    return update(heap, &(struct finalizer){.object = finalizer.object,
                                            .due = finalizer.armed,
                                            .version = finalizer.version});
}

bool finalizers_find_due(struct marker *marker)
{
    return each_unreached(marker, make_due_if_unreached);
}

static bool drop_if_unreached(struct finalizer finalizer, void *context)
{
    const struct marker *marker = context;
    return !is_unreached(marker, finalizer.object) ||
           update(marker->heap,
                  &(struct finalizer){.object = finalizer.object, .version = finalizer.version});
}

bool finalizers_drop_unreached(struct marker *marker)
{
    return each_unreached(marker, drop_if_unreached);
}

/* ---- Delivery ---- */

struct unsent {
    shm_ref channel, object;
};

/* One channel's part of backlog.unsent. */
struct backlog_queue {
    size_t next, end;
};

struct delivery {
    struct heap *heap;
    struct backlog *backlog;
    size_t done;
};

/* False if it must be tried again. */
static bool deliver(struct heap *heap, struct finalizer finalizer)
{
    struct channel_view view;
    if (!finalizer.due || finalizer.sent)
        return true;
    enum channel_result result = CHANNEL_CLOSED;
    if (open_channel(heap, finalizer.due, &view))
        result = channel_send(&view, finalizer.object, CELL_FINALIZER);
    if (result == CHANNEL_WOULD_WAIT)
        return false;
    /* If the broker is killed here, the next one sends it again, and a receiver drops the
     * duplicate. The loop repeats if a client has armed the finalizer anew, and ends if one has
     * received it. */
    enum table_result noted = TABLE_STALE;
    for (; noted == TABLE_STALE && finalizer.due;
         finalizer = finalizer_get(heap, finalizer.object)) {
        finalizer.sent = true;
        finalizer.due = result == CHANNEL_DONE ? finalizer.due : 0;
        noted = finalizer_update(heap, BROKER_THREAD, &finalizer);
    }
    return noted != TABLE_NO_MEMORY;
}

static bool deliver_or_list(struct finalizer finalizer, void *context)
{
    struct delivery *delivery = context;
    struct backlog *backlog = delivery->backlog;
    if (deliver(delivery->heap, finalizer)) {
        delivery->done += finalizer.due && !finalizer.sent;
        return true;
    }
    struct unsent *grown =
        array_with_room(backlog->unsent, &backlog->room, backlog->count + 1, sizeof *grown);
    if (!grown)
        return false;
    backlog->unsent = grown;
    backlog->unsent[backlog->count++] = (struct unsent){finalizer.due, finalizer.object};
    return true;
}

static int compare_channels(const void *a, const void *b)
{
    shm_ref first = ((const struct unsent *)a)->channel;
    shm_ref second = ((const struct unsent *)b)->channel;
    return (first > second) - (first < second);
}

static bool make_queues(struct backlog *backlog)
{
    const struct unsent *unsent = backlog->unsent;
    size_t room = 0;
    if (backlog->count > 1)
        qsort(backlog->unsent, backlog->count, sizeof *unsent, compare_channels);
    for (size_t first = 0, end = 0; first < backlog->count; first = end) {
        while (end < backlog->count && unsent[end].channel == unsent[first].channel)
            end++;
        struct backlog_queue *grown =
            array_with_room(backlog->queues, &room, backlog->queue_count + 1, sizeof *grown);
        if (!grown)
            return false;
        backlog->queues = grown;
        backlog->queues[backlog->queue_count++] = (struct backlog_queue){first, end};
    }
    return true;
}

static void deliver_listed(struct delivery *delivery)
{
    struct heap *heap = delivery->heap;
    struct backlog *backlog = delivery->backlog;
    size_t kept = 0;
    for (size_t i = 0; i < backlog->queue_count; i++) {
        struct backlog_queue queue = backlog->queues[i];
        for (; queue.next < queue.end &&
               deliver(heap, finalizer_get(heap, backlog->unsent[queue.next].object));
             queue.next++)
            delivery->done++;
        if (queue.next < queue.end)
            backlog->queues[kept++] = queue;
    }
    backlog->queue_count = kept;
}

void backlog_forget(struct backlog *backlog)
{
    free(backlog->unsent);
    free(backlog->queues);
    *backlog = (struct backlog){0};
}

size_t finalizers_deliver(struct heap *heap, struct backlog *backlog)
{
    struct delivery delivery = {heap, backlog, 0};
    bool is_complete = backlog->is_complete;
    if (is_complete)
        deliver_listed(&delivery);
    else /* If there is no memory for the list, the next delivery walks the table too. */
        is_complete = finalizers_each(heap, deliver_or_list, &delivery) && make_queues(backlog);
    if (!is_complete || backlog->queue_count == 0)
        backlog_forget(backlog);
    backlog->is_complete = is_complete;
    return delivery.done;
}

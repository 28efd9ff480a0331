/* The broker's side of finalizers. */
#include "broker/gc/finalizers.h"

#include "heap/base/clients.h"
#include "heap/channel/channel.h"
#include "heap/span/object.h"
#include "heap/table/finalizer.h"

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

/* A cancelled finalizer must be gone before its channel is swept and the ref is reused. If it
 * cannot be removed now, it keeps its channel for another cycle. */
static bool mark_finalizer(struct finalizer finalizer, void *context)
{
    struct marker *marker = context;
    struct heap *heap = marker->heap;
    struct finalizer open = finalizer;
    open.armed = if_open(heap, finalizer.armed);
    open.due = finalizer.sent ? finalizer.due : if_open(heap, finalizer.due);
    if ((open.armed != finalizer.armed || open.due != finalizer.due) && update(heap, &open))
        finalizer = open;

    shm_ref unsent = finalizer.sent ? 0 : finalizer.due;
    if (unsent && !object_is_white(heap, unsent))
        mark(marker, finalizer.object);
    if (!is_unreached(marker, finalizer.object)) {
        mark(marker, finalizer.armed);
        mark(marker, unsent);
    }
    return true;
}

void finalizers_mark(struct marker *marker)
{
    finalizers_each(marker->heap, mark_finalizer, marker);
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
    return finalizers_each(marker->heap, make_due_if_unreached, marker);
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
    return finalizers_each(marker->heap, drop_if_unreached, marker);
}

static bool deliver(struct finalizer finalizer, void *heap)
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

bool finalizers_deliver(struct heap *heap)
{
    return finalizers_each(heap, deliver, heap);
}

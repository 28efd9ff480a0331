/* The broker's side of finalizers. */
#include "broker/gc/finalizers.h"

#include "heap/channel.h"
#include "heap/object.h"
#include "heap/special.h"
#include "heap/undo.h"

struct finalizer_visitor {
    bool (*visit)(const struct special *finalizer, void *context);
    void *context;
};

static bool visit_if_finalizer(const struct special *special, void *context)
{
    const struct finalizer_visitor *visitor = context;
    return !special_is_finalizer(special->kind) || visitor->visit(special, visitor->context);
}

/* Calls `visit` with a copy of each finalizer. False if any call is, or if held up. */
static bool each_finalizer(struct heap *heap,
                           bool (*visit)(const struct special *finalizer, void *context),
                           void *context)
{
    return specials_each(heap, visit_if_finalizer, &(struct finalizer_visitor){visit, context});
}

/* Changes the kind of a finalizer, or with SPECIAL_NONE removes it, if it is still as copied. */
static bool advance(struct heap *heap, const struct special *copy, enum special_kind to)
{
    struct object object;
    if (object_find(heap, copy->object, &object) == SHM_LIFETIME_NONE)
        return true;
    if (!mheap_lock(heap))
        return false;
    struct special *special = special_find(heap, object.view.span, copy->object, copy->kind);
    bool unchanged = special && special->value == copy->value;
    if (unchanged && to == SPECIAL_NONE)
        special_remove(heap, object.view.span, copy->object, copy->kind);
    else if (unchanged)
        undo_store32(heap, &special->kind, to);
    mheap_unlock(heap);
    return true;
}

/* False if the finalizer's channel is gone, damaged or closed, which cancels it. */
static bool open_channel_of(const struct heap *heap, const struct special *finalizer,
                            struct channel_view *view)
{
    struct object chan;
    return object_find(heap, finalizer->value, &chan) == SHM_LIFETIME_CHANNEL &&
           channel_open(heap, finalizer->value, chan.size, view) &&
           !atomic_load(&view->shared->closed);
}

static bool is_black(const struct heap *heap, shm_ref ref)
{
    struct object object;
    return lifetime_is_collected(object_find(heap, ref, &object)) &&
           gc_is_black(object.state, gc_state(heap));
}

static bool mark_finalizer(const struct special *finalizer, void *context)
{
    struct marker *marker = context;
    struct channel_view view;
    if (finalizer->kind == SPECIAL_FINALIZER_SENT)
        return true;
    if (!open_channel_of(marker->heap, finalizer, &view))
        return advance(marker->heap, finalizer, SPECIAL_NONE);

    if (finalizer->kind == SPECIAL_FINALIZER_ARMED || is_black(marker->heap, finalizer->object))
        mark(marker, finalizer->value);
    if (finalizer->kind == SPECIAL_FINALIZER_READY && is_black(marker->heap, finalizer->value))
        mark(marker, finalizer->object);
    return true;
}

bool finalizers_mark(struct marker *marker)
{
    return each_finalizer(marker->heap, mark_finalizer, marker);
}

static bool make_ready_if_white(const struct special *finalizer, void *context)
{
    struct heap *heap = context;
    struct object object;
    if (finalizer->kind != SPECIAL_FINALIZER_ARMED ||
        !lifetime_is_collected(object_find(heap, finalizer->object, &object)) ||
        gc_is_black(object.state, gc_state(heap)))
        return true;
    struct channel_view view;
    bool wanted = open_channel_of(heap, finalizer, &view);
    store_relaxed(&heap->header->gc.dropped, 1); /* it no longer keeps its channel alive */
    return advance(heap, finalizer, wanted ? SPECIAL_FINALIZER_READY : SPECIAL_NONE);
}

bool finalizers_find_due(struct heap *heap)
{
    return each_finalizer(heap, make_ready_if_white, heap);
}

static bool deliver(const struct special *finalizer, void *heap)
{
    struct channel_view view;
    if (finalizer->kind != SPECIAL_FINALIZER_READY)
        return true;
    enum channel_result result = CHANNEL_CLOSED;
    if (open_channel_of(heap, finalizer, &view))
        result = channel_send(&view, finalizer->object, CELL_FINALIZER);
    /* Killed here, the next broker sends it again, and a receiver drops the duplicate. */
    return result != CHANNEL_WOULD_WAIT &&
           advance(heap, finalizer, result == CHANNEL_DONE ? SPECIAL_FINALIZER_SENT : SPECIAL_NONE);
}

bool finalizers_deliver(struct heap *heap)
{
    return each_finalizer(heap, deliver, heap);
}

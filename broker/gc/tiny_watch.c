/* Which tiny objects with finalizers a cycle has reached. */
#include "broker/gc/tiny_watch.h"

#include <stdlib.h>

#include "heap/reach/barrier.h"
#include "heap/span/object.h"
#include "heap/table/finalizer.h"
#include "os/array.h"

struct watched {
    shm_ref ref;
    uint64_t version; /* of its finalizer, before the cycle */
    bool reached;
};

struct listing {
    struct tiny_watch *watch;
    const struct heap *heap;
};

static bool list_if_tiny(struct finalizer finalizer, void *context)
{
    const struct listing *listing = context;
    struct tiny_watch *watch = listing->watch;
    struct object object;
    if (object_find(listing->heap, finalizer.object, &object) != SHM_LIFETIME_COLLECTED ||
        !(object.state & SLOT_TINY))
        return true;
    struct watched *grown =
        array_with_room(watch->objects, &watch->room, watch->count + 1, sizeof *grown);
    if (!grown)
        return false;
    watch->objects = grown;
    watch->objects[watch->count++] = (struct watched){finalizer.object, finalizer.version, false};
    return true;
}

static int compare_refs(const void *a, const void *b)
{
    shm_ref first = ((const struct watched *)a)->ref;
    shm_ref second = ((const struct watched *)b)->ref;
    return (first > second) - (first < second);
}

/* An object may be listed twice, but every search for it then ends at the same entry. */
static struct watched *find(const struct tiny_watch *watch, shm_ref ref)
{
    struct watched key = {.ref = ref};
    return watch->count ? bsearch(&key, watch->objects, watch->count, sizeof key, compare_refs)
                        : NULL;
}

void tiny_watch_begin(struct tiny_watch *watch, struct heap *heap)
{
    *watch = (struct tiny_watch){0};
    if (!finalizers_each(heap, list_if_tiny, &(struct listing){watch, heap}))
        gc_note_drop(heap); /* there may be memory for the whole list next time */
    if (watch->count == 0)
        return;
    qsort(watch->objects, watch->count, sizeof *watch->objects, compare_refs);
    gc_forget_shaded_tiny(heap);
}

void tiny_watch_end(struct tiny_watch *watch)
{
    free(watch->objects);
    *watch = (struct tiny_watch){0};
}

void tiny_watch_reach(struct tiny_watch *watch, shm_ref ref)
{
    struct watched *object = find(watch, ref);
    if (object && !object->reached) {
        object->reached = true;
        watch->reached++;
    }
}

void tiny_watch_settle(struct tiny_watch *watch, struct heap *heap)
{
    for (size_t i = 0; i < watch->count && !watch->settled; i++) {
        const struct watched *object = &watch->objects[i];
        /* A finalizer that has changed may have been absent when a barrier looked for it. */
        if (!object->reached && (gc_may_have_shaded_tiny(heap, object->ref) ||
                                 finalizer_get(heap, object->ref).version != object->version)) {
            tiny_watch_reach(watch, object->ref);
            gc_note_drop(heap);
        }
    }
    watch->settled = true;
}

bool tiny_watch_missed(const struct tiny_watch *watch, shm_ref ref)
{
    const struct watched *object = find(watch, ref);
    return object && !object->reached;
}

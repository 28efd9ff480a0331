/* Freeing in debug mode.
 *
 * The poison is written before the object is freed, because afterwards the memory may belong to
 * someone else. A process that is killed between the two steps leaves a poisoned object
 * allocated. */
#include "client/cache/debug_free.h"

#include <errno.h>

#include "client/cache/large.h"
#include "client/cache/release.h"
#include "client/diagnose/debug.h"

/* A transaction's tag is left alone, since it shows who must finish this free after a kill. */
static void poison(const struct mcache *cache, const struct object *object, shm_ref ref,
                   uint64_t bytes)
{
    uint64_t spared = object->state & SLOT_TAGGED ? sizeof(uint64_t) : 0;
    debug_poison(&cache->debugger, ref + spared, bytes - spared);
}

static bool free_large(struct mcache *cache, const struct object *object, shm_ref ref)
{
    /* A new snapshot is needed, because the span may have been resized until this thread owned it.
     */
    struct span_view view;
    if (!large_own(cache, object->view.span, ref) ||
        !mspan_snapshot(cache->heap, object->view.id, &view))
        return false;
    poison(cache, object, ref, view.elemsize);
    /* Commit point, as in large_free. */
    store_release(view.slots, SLOT_FREE);
    debug_quarantine(&cache->debugger, &view, cache->budget.ceiling);
    return true;
}

/* The slot does not go on the bin's stack, so it is reused only when the scan comes round to it. */
static void free_small(struct mcache *cache, const struct object *object, shm_ref ref)
{
    poison(cache, object, ref, object->size);
    /* Commit point. Pairs with the acquire in slots_free_word. */
    store_release(object->slot, SLOT_FREE);
    if (object->view.owner == cache->thread) {
        store_relaxed(&object->view.span->announced, 1);
        debug_forbid_freed(&cache->debugger, ref, object->size);
    } else {
        mcache_announce(cache, object->view.span);
    }
}

bool debug_free(struct mcache *cache, const struct object *object, shm_ref ref)
{
    if (object->view.kind == SPAN_SMALL) {
        free_small(cache, object, ref);
        return true;
    }
    int saved = errno;
    bool freed = free_large(cache, object, ref);
    errno = saved;
    return freed;
}

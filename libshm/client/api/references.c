/* Using collected objects: sections, holds, reference words and finalizers. */
#include <errno.h>
#include <inttypes.h>

#include "client/api/collected.h"
#include "client/api/lookup.h"
#include "client/cache/limit.h"
#include "client/handle/handle.h"
#include "client/handle/thread_holds.h"
#include "client/process/current.h"
#include "heap/reach/barrier.h"
#include "heap/span/object.h"
#include "heap/table/finalizer.h"
#include "os/error.h"

int shm_enter(shm_heap *heap)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    section_enter(cache);
    return 0;
}

int shm_leave(shm_heap *heap)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    if (cache->state->depth == 0)
        return error_set(EINVAL, "this thread has no open section; leave once for each shm_enter");
    section_leave(cache);
    return 0;
}

int shm_hold(shm_heap *heap, shm_ref ref)
{
    struct mcache *cache = mcache_of(heap);
    struct object object;
    if (!cache)
        return -1;
    hazards_set(cache->slot, ref, 0);
    int result = lifetime_is_collected(object_find_live(cache->heap, ref, &object))
                     ? collected_hold(cache, ref)
                     : lookup_refuse(cache->heap, ref, "only a collected object can be held");
    hazards_clear(cache->slot);
    return result;
}

int shm_release(shm_heap *heap, shm_ref ref)
{
    struct mcache *cache = mcache_of(heap);
    return cache ? thread_holds_drop(&cache->holds, cache->handle, cache->slot, ref) : -1;
}

/* The address of a reference word, or NULL with the error set. */
static _Atomic uint64_t *reference_word(const struct heap *heap, shm_ref ref, size_t index)
{
    struct object object;
    if (object_find_live(heap, ref, &object) != SHM_LIFETIME_COLLECTED) {
        lookup_refuse(heap, ref, "only an object from shm_new has reference words");
        return NULL;
    }
    uint64_t nrefs = mspan_nrefs(&object.view, object.index);
    if (index >= nrefs) {
        error_set(EINVAL,
                  "index %zu is past the %" PRIu64 " references of ref %#" PRIx64
                  "; give shm_new a larger nrefs",
                  index, nrefs, ref);
        return NULL;
    }
    return (_Atomic uint64_t *)(heap->base + ref) + index;
}

shm_ref shm_load(shm_heap *heap, shm_ref object, size_t index)
{
    _Atomic uint64_t *word =
        handle_can_read(heap) ? reference_word(&heap->heap, object, index) : NULL;
    return word ? load_acquire(word) : 0;
}

/* Writes a reference word, if it equals *expected or `expected` is NULL. It sets hazards. */
static int write_word(struct mcache *cache, shm_ref object, size_t index, const shm_ref *expected,
                      shm_ref desired)
{
    struct heap *heap = cache->heap;
    _Atomic uint64_t *word = reference_word(heap, object, index);
    if (!word)
        return -1;
    for (;;) { /* again only when another thread has written the word */
        uint64_t old = load_acquire(word);
        struct object target;
        hazards_set(cache->slot, old, desired);
        if (desired && object_find_live(heap, desired, &target) == SHM_LIFETIME_NONE)
            return lookup_refuse(heap, desired, "a reference word takes 0 or a live object");
        if (expected && old != *expected)
            return error_set(EAGAIN, "the word is not the expected one; load it and try again");
        if (atomic_load(word) != old)
            continue;
        gc_write_barrier(heap, old, desired);
        /* Commit point. It fails unless what it removes is what was just shaded. */
        if (atomic_compare_exchange_strong(word, &old, desired)) {
            if (old)
                gc_note_drop(heap);
            return 0;
        }
    }
}

static int write_reference(shm_heap *handle, shm_ref object, size_t index, const shm_ref *expected,
                           shm_ref desired)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return -1;
    int result = write_word(cache, object, index, expected, desired);
    hazards_clear(cache->slot);
    return result;
}

int shm_store(shm_heap *heap, shm_ref object, size_t index, shm_ref value)
{
    return write_reference(heap, object, index, NULL, value);
}

int shm_cas(shm_heap *heap, shm_ref object, size_t index, shm_ref expected, shm_ref desired)
{
    return write_reference(heap, object, index, &expected, desired);
}

struct arming {
    shm_ref object, chan;
};

/* It is a limit_attempt. Nothing can be borrowed from a finalizer, so the channel that it replaces
 * needs no barrier. */
static bool try_to_arm(struct mcache *cache, void *context)
{
    const struct arming *arming = context;
    enum table_result result = TABLE_STALE;
    gc_write_barrier(cache->heap, 0, arming->chan);
    while (result == TABLE_STALE) {
        struct finalizer finalizer = finalizer_get(cache->heap, arming->object);
        shm_ref replaced = finalizer.armed;
        finalizer.armed = arming->chan;
        result = finalizer_update(cache->heap, cache->thread, &finalizer);
        if (replaced)
            gc_note_drop(cache->heap);
    }
    return result == TABLE_DONE;
}

static int set_finalizer(struct mcache *cache, struct arming arming)
{
    struct heap *heap = cache->heap;
    struct object object;
    if (arming.chan && object_find_live(heap, arming.chan, &object) != SHM_LIFETIME_CHANNEL)
        return lookup_refuse(heap, arming.chan, "a finalizer is delivered on a channel");
    if (!lifetime_is_collected(object_find_live(heap, arming.object, &object)))
        return lookup_refuse(heap, arming.object, "only a collected object can have a finalizer");
    bool armed = try_to_arm(cache, &arming) || limit_retry(cache, RECORD_UNIT, try_to_arm, &arming);
    return armed ? 0 : -1;
}

int shm_set_finalizer(shm_heap *heap, shm_ref object, shm_ref chan)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    hazards_set(cache->slot, object, chan);
    int result = set_finalizer(cache, (struct arming){object, chan});
    hazards_clear(cache->slot);
    return result;
}

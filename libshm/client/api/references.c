/* Using collected objects: sections, holds, reference words and finalizers. */
#include <errno.h>
#include <inttypes.h>

#include "client/api/collected.h"
#include "client/api/lookup.h"
#include "client/cache/grow.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "heap/barrier.h"
#include "heap/object.h"
#include "heap/special.h"
#include "heap/undo.h"
#include "os/error.h"

int shm_enter(shm_heap *handle)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return -1;
    section_enter(cache);
    return 0;
}

int shm_leave(shm_heap *handle)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return -1;
    if (cache->state->depth == 0)
        return error_set(EINVAL, "this thread has no open section; leave once for each shm_enter");
    section_leave(cache);
    return 0;
}

int shm_hold(shm_heap *handle, shm_ref ref)
{
    struct mcache *cache = mcache_of(handle);
    struct object object;
    if (!cache)
        return -1;
    section_enter(cache);
    int result = lifetime_is_collected(object_find_live(cache->heap, ref, &object))
                     ? collected_hold(cache, ref)
                     : lookup_refuse(cache->heap, ref, "only a collected object can be held");
    section_leave(cache);
    return result;
}

int shm_release(shm_heap *handle, shm_ref ref)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return -1;
    pthread_mutex_lock(&handle->mutex);
    section_enter(cache);
    int result = holds_drop(&handle->holds, cache->heap, ref);
    section_leave(cache);
    pthread_mutex_unlock(&handle->mutex);
    return result;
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

shm_ref shm_load(shm_heap *handle, shm_ref object, size_t index)
{
    _Atomic uint64_t *word =
        handle_can_read(handle) ? reference_word(&handle->heap, object, index) : NULL;
    return word ? load_acquire(word) : 0;
}

/* Writes a reference word, if it equals *expected or `expected` is NULL. Inside a section. */
static int write_word(struct heap *heap, shm_ref object, size_t index, const shm_ref *expected,
                      shm_ref desired)
{
    struct object target;
    _Atomic uint64_t *word = reference_word(heap, object, index);
    if (!word)
        return -1;
    if (desired && object_find_live(heap, desired, &target) == SHM_LIFETIME_NONE)
        return lookup_refuse(heap, desired, "a reference word takes 0 or a live object");

    uint64_t old = load_acquire(word);
    do {
        if (expected && old != *expected)
            return error_set(EAGAIN, "the word is not the expected one; load it and try again");
        gc_write_barrier(heap, old, desired);
        /* Commit point. The swap succeeds only if the word still holds `old`, so the reference that
         * it removes is the one that the barrier has just shaded. */
    } while (!atomic_compare_exchange_strong(word, &old, desired));
    return 0;
}

static int write_in_section(shm_heap *handle, shm_ref object, size_t index, const shm_ref *expected,
                            shm_ref desired)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return -1;
    section_enter(cache);
    int result = write_word(cache->heap, object, index, expected, desired);
    section_leave(cache);
    return result;
}

int shm_store(shm_heap *handle, shm_ref object, size_t index, shm_ref value)
{
    return write_in_section(handle, object, index, NULL, value);
}

int shm_cas(shm_heap *handle, shm_ref object, size_t index, shm_ref expected, shm_ref desired)
{
    return write_in_section(handle, object, index, &expected, desired);
}

/* Sets the object's finalizer, or removes it if `chan` is 0. Returns false if the heap has no room
 * for the record. */
static bool arm_finalizer(struct heap *heap, struct mspan *span, shm_ref object, shm_ref chan)
{
    if (!mheap_lock(heap))
        return false;
    struct special fields = {.kind = SPECIAL_FINALIZER_ARMED, .object = object, .value = chan};
    struct special *armed = special_find(heap, span, object, SPECIAL_FINALIZER_ARMED);
    bool done = true;
    gc_write_barrier(heap, armed ? armed->value : 0, chan);
    if (!chan)
        special_remove(heap, span, object, SPECIAL_FINALIZER_ARMED);
    else if (armed)
        undo_store64(heap, &armed->value, chan);
    else
        done = special_add(heap, span, &fields);
    mheap_unlock(heap);
    return done;
}

static int set_finalizer(struct mcache *cache, shm_ref ref, shm_ref chan)
{
    struct heap *heap = cache->heap;
    struct object object;
    if (chan && object_find_live(heap, chan, &object) != SHM_LIFETIME_CHANNEL)
        return lookup_refuse(heap, chan, "a finalizer is delivered on a channel");
    if (!lifetime_is_collected(object_find_live(heap, ref, &object)))
        return lookup_refuse(heap, ref, "only a collected object can have a finalizer");
    if (arm_finalizer(heap, object.view.span, ref, chan))
        return 0;
    grow_reclaim(cache);
    if (arm_finalizer(heap, object.view.span, ref, chan))
        return 0;
    grow_failed(heap, sizeof(struct special));
    return -1;
}

int shm_set_finalizer(shm_heap *handle, shm_ref object, shm_ref chan)
{
    struct mcache *cache = mcache_of(handle);
    if (!cache)
        return -1;
    section_enter(cache);
    int result = set_finalizer(cache, object, chan);
    section_leave(cache);
    return result;
}

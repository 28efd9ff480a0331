/* The heap profiler's sampling. */
#include "client/profile.h"

#include "heap/special.h"
#include "heap/undo.h"

enum { SAMPLE_INTERVAL = 2 << 20 };

void profile_open(struct mcache *cache)
{
    cache->next_sample = SAMPLE_INTERVAL;
}

shm_ref profile_sample(struct mcache *cache, shm_ref ref, size_t size, const void *caller)
{
    struct object object;
    (void)caller;
    cache->next_sample = SAMPLE_INTERVAL;
    if (object_find(cache->heap, ref, &object) != SHM_LIFETIME_MANUAL ||
        object.view.kind != SPAN_SMALL || !mheap_lock(cache->heap))
        return ref;
    struct special sample = {
        .kind = SPECIAL_SAMPLE, .object = ref, .value = max_u64(size, SAMPLE_INTERVAL)};
    store_release(object.slot, SLOT_MANUAL | SLOT_SAMPLED);
    special_add(cache->heap, object.view.span, &sample);
    mheap_unlock(cache->heap);
    return ref;
}

void profile_forget(struct mcache *cache, const struct object *object, shm_ref ref)
{
    if (!mheap_lock(cache->heap))
        return;
    special_remove(cache->heap, object->view.span, ref, SPECIAL_SAMPLE);
    mheap_unlock(cache->heap);
}

/* The profiler's samples, which are specials. */
#include "heap/table/sample.h"

bool sample_add(struct heap *heap, uint32_t thread, const struct sample *sample)
{
    struct table_key key = table_key_of(TABLE_SAMPLES, &sample->object);
    /* An earlier object at this ref has left its sample behind only if it could not be removed. */
    struct table_item item = {table_get(heap, key).version, sample->bytes, sample->site};
    return table_put(heap, thread, key, &item) == TABLE_DONE;
}

bool sample_remove(struct heap *heap, uint32_t thread, shm_ref object)
{
    struct table_key key = table_key_of(TABLE_SAMPLES, &object);
    return table_remove(heap, thread, key, table_get(heap, key).version) != TABLE_NO_MEMORY;
}

struct sample_walk {
    void (*visit)(const struct sample *sample, void *context);
    void *context;
};

static void visit_sample(struct table_key key, const struct table_item *item, void *context)
{
    const struct sample_walk *walk = context;
    walk->visit(&(struct sample){special_object(key), item->value, (uint32_t)item->detail},
                walk->context);
}

bool samples_each(const struct heap *heap,
                  void (*visit)(const struct sample *sample, void *context), void *context)
{
    return table_each(heap, TABLE_SAMPLES, visit_sample, &(struct sample_walk){visit, context});
}

/* Specials. */
#include "heap/table/special.h"

#include <string.h>

static shm_ref object_of(struct table_key key)
{
    shm_ref object;
    memcpy(&object, key.bytes, sizeof object);
    return object;
}

static struct finalizer finalizer_from(shm_ref object, const struct table_item *item)
{
    return (struct finalizer){object, item->value, item->detail & ~(uint64_t)FINALIZER_SENT,
                              item->detail & FINALIZER_SENT, item->version};
}

struct finalizer finalizer_get(const struct heap *heap, shm_ref object)
{
    struct table_item item = table_get(heap, table_key_of(TABLE_FINALIZERS, &object));
    return finalizer_from(object, &item);
}

enum table_result finalizer_update(struct heap *heap, uint32_t thread,
                                   const struct finalizer *changed)
{
    struct table_key key = table_key_of(TABLE_FINALIZERS, &changed->object);
    if (!changed->armed && !changed->due)
        return table_remove(heap, thread, key, changed->version);
    uint64_t detail = changed->due | (changed->due && changed->sent ? FINALIZER_SENT : 0);
    return table_put(heap, thread, key,
                     &(struct table_item){changed->version, changed->armed, detail});
}

struct finalizer_walk {
    bool (*visit)(struct finalizer finalizer, void *context);
    void *context;
    bool all_true;
};

static void visit_finalizer(struct table_key key, const struct table_item *item, void *context)
{
    struct finalizer_walk *walk = context;
    if (!walk->visit(finalizer_from(object_of(key), item), walk->context))
        walk->all_true = false;
}

bool finalizers_each(const struct heap *heap,
                     bool (*visit)(struct finalizer finalizer, void *context), void *context)
{
    struct finalizer_walk walk = {visit, context, true};
    while (!table_each(heap, TABLE_FINALIZERS, visit_finalizer, &walk)) {
    }
    return walk.all_true;
}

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
    walk->visit(&(struct sample){object_of(key), item->value, (uint32_t)item->detail},
                walk->context);
}

bool samples_each(const struct heap *heap,
                  void (*visit)(const struct sample *sample, void *context), void *context)
{
    return table_each(heap, TABLE_SAMPLES, visit_sample, &(struct sample_walk){visit, context});
}

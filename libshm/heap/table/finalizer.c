/* Objects' finalizers, which are specials. */
#include "heap/table/finalizer.h"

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
    if (!walk->visit(finalizer_from(special_object(key), item), walk->context))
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

/* This process's buffers, by address.
 *
 * A tensor does not say which object lends it its memory, and the heap finds an object only by its
 * start. So every Buffer that has lent its bytes is in a search tree. Several may stand for one
 * object; otherwise their bytes do not overlap. */
#include "core.h"

#include <search.h>

static void *tree;

static int compare_addresses(const void *left, const void *right)
{
    return ((uintptr_t)left > (uintptr_t)right) - ((uintptr_t)left < (uintptr_t)right);
}

static int compare_buffers(const void *left, const void *right)
{
    int order = compare_addresses(((const struct object *)left)->data,
                                  ((const struct object *)right)->data);
    return order ? order : compare_addresses(left, right);
}

static int compare_with_bytes(const void *address, const void *candidate)
{
    const struct object *buffer = candidate;
    bool inside = (uintptr_t)address - (uintptr_t)buffer->data < (uintptr_t)buffer->size;
    return inside ? 0 : compare_addresses(address, buffer->data);
}

int addresses_add(struct object *buffer)
{
    if (!buffer->indexed && !tsearch(buffer, &tree, compare_buffers)) {
        PyErr_NoMemory();
        return -1;
    }
    buffer->indexed = true;
    return 0;
}

void addresses_remove(struct object *buffer)
{
    if (buffer->indexed)
        tdelete(buffer, &tree, compare_buffers);
    buffer->indexed = false;
}

struct object *addresses_find(const char *address)
{
    struct object *const *node = tfind(address, &tree, compare_with_bytes);
    return node ? *node : NULL;
}

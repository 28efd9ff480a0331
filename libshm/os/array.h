/* Arrays in private memory that grow by doubling. */
#ifndef SHM_OS_ARRAY_H
#define SHM_OS_ARRAY_H

#include <stdlib.h>

/* Returns an array that has room for `count` items, and updates *room. That is `items` itself if
 * it has. NULL, with `items` and *room as they were, if there is no memory. `count` is not 0. */
static inline void *array_with_room(void *items, size_t *room, size_t count, size_t item_bytes)
{
    if (count <= *room)
        return items;
    size_t new_room = count > 2 * *room ? count : 2 * *room;
    void *grown = reallocarray(items, new_room, item_bytes);
    if (grown)
        *room = new_room;
    return grown;
}

#endif

/* Specials: the finalizer and the profiler's sample of an object, kept in tables under its ref.
 *
 * A special is added after its object is live, and is removed before the object is freed. For a
 * collected object the broker removes it, between marking and sweeping. `thread` is the caller's
 * slot. */
#ifndef SHM_HEAP_TABLE_SPECIAL_H
#define SHM_HEAP_TABLE_SPECIAL_H

#include <shm/shm.h>
#include <string.h>

#include "heap/table/table.h"

static inline shm_ref special_object(struct table_key key)
{
    shm_ref object;
    memcpy(&object, key.bytes, sizeof object);
    return object;
}

#endif

/* The workloads' calls, made to Boost.Interprocess. Workers are forked, so they share addresses. */
#ifndef BENCH_ALLOCATOR_BOOST_H
#define BENCH_ALLOCATOR_BOOST_H

#include <stddef.h>

typedef void *object_ref;

object_ref object_alloc(size_t size);
object_ref object_realloc(object_ref object, size_t size);
void object_free(object_ref object);

static inline void *object_address(object_ref object)
{
    return object;
}

#endif

/* The workloads' calls, made to malloc. */
#ifndef BENCH_ALLOCATOR_MALLOC_H
#define BENCH_ALLOCATOR_MALLOC_H

#include <stdlib.h>

typedef void *object_ref;

static inline object_ref object_alloc(size_t size)
{
    return malloc(size);
}

static inline object_ref object_realloc(object_ref object, size_t size)
{
    return realloc(object, size);
}

static inline void object_free(object_ref object)
{
    free(object);
}

static inline void *object_address(object_ref object)
{
    return object;
}

#endif

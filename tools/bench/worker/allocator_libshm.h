/* The workloads' calls, made to libshm. Under BENCH_INLINE its fast paths are compiled in. */
#ifndef BENCH_ALLOCATOR_LIBSHM_H
#define BENCH_ALLOCATOR_LIBSHM_H

#include <shm/inline.h>

#ifdef BENCH_INLINE
#define shm_alloc shm_alloc_inline
#define shm_free shm_free_inline
#endif

typedef shm_ref object_ref;

extern __attribute__((visibility("hidden"))) shm_heap *bench_heap;

static inline object_ref object_alloc(size_t size)
{
    return shm_alloc(bench_heap, size);
}

static inline object_ref object_realloc(object_ref object, size_t size)
{
    return shm_realloc(bench_heap, object, size);
}

static inline void object_free(object_ref object)
{
    shm_free(bench_heap, object);
}

static inline void *object_address(object_ref object)
{
    return shm_ptr(bench_heap, object);
}

#endif

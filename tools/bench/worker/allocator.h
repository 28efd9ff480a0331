/* The allocator under test, chosen when the workloads are compiled.
 *
 * The calls are inline, so a workload makes exactly the call into the allocator's shared library
 * that a user's program would. Every private allocator runs the same object code: which malloc it
 * reaches is decided by the library that it is linked with. */
#ifndef BENCH_ALLOCATOR_H
#define BENCH_ALLOCATOR_H

#include "tools/bench/harness/harness.h"

#include <stdbool.h>

/* Defined by the allocator's own source file. */
extern const bool allocator_is_shared; /* its workers are processes, not threads */
void allocator_open(void);
void allocator_close(void);
uint64_t allocator_shared_bytes(void); /* resident in its shared file, whoever touched them */
const char *allocator_error(void);

#if defined(BENCH_LIBSHM)
#include "allocator_libshm.h"
#elif defined(BENCH_BOOST)
#include "allocator_boost.h"
#else
#include "allocator_malloc.h"
#endif

static inline object_ref checked(object_ref object)
{
    if (!object)
        fail("an allocation failed: %s", allocator_error());
    return object;
}

/* Allocates an object of at least 8 bytes and writes its first word. */
static inline object_ref object_make(size_t size, uint64_t mark)
{
    object_ref object = checked(object_alloc(size));
    *(volatile uint64_t *)object_address(object) = mark;
    return object;
}

/* Reads the first word back and frees the object. */
static inline void object_drop(object_ref object, uint64_t mark)
{
    if (*(volatile uint64_t *)object_address(object) != mark)
        fail("an object lost its contents");
    object_free(object);
}

/* All the memory that the allocator keeps resident, for objects and for its records. */
static inline uint64_t allocator_resident_bytes(void)
{
    return anonymous_bytes() + allocator_shared_bytes();
}

#endif

/* Stands in for the write barrier in a program linked with --wrap=gc_shade. */
#include "heap/base/gc.h"
#include "heap/reach/barrier.h"

void __wrap_gc_shade(struct heap *heap, uint64_t ref);
void __wrap_gc_shade(struct heap *heap, uint64_t ref)
{
    (void)heap, (void)ref;
}

/* A heap with no broker and no client. */
#include "tests/support/bare_heap.h"

#include <sys/mman.h>

void bare_heap_open(struct heap *heap, uint64_t capacity)
{
    int fd = memfd_create("bare", MFD_CLOEXEC);
    require(fd >= 0);
    require_ok(heap_format(fd, &(struct heap_config){.limit = capacity, .capacity = capacity}));
    require_ok(heap_open(heap, fd, HEAP_WRITABLE));
}

/* A heap with no broker and no client, for unit tests of what lies in libshm/heap/. */
#ifndef TESTS_SUPPORT_BARE_HEAP_H
#define TESTS_SUPPORT_BARE_HEAP_H

#include "heap/base/heap.h"
#include "tests/support/support.h"

/* Formats a memfd and maps it. No arena is open yet. */
void bare_heap_open(struct heap *heap, uint64_t capacity);

#endif

/* Saying why a full heap has no room. */
#ifndef SHM_CLIENT_CACHE_EXPLAIN_H
#define SHM_CLIENT_CACHE_EXPLAIN_H

#include "heap/base/heap.h"

/* Sets ENOMEM, with the cause and its cure. */
void explain_full(struct heap *heap, size_t size);

#endif

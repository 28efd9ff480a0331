/* The cells in which clients record their holds. An empty cell is 0. */
#ifndef SHM_HEAP_HOLDS_H
#define SHM_HEAP_HOLDS_H

#include "heap/heap.h"

typedef void (*holds_visitor)(uint32_t client, const _Atomic uint64_t *cells, uint32_t count,
                              void *context);

/* Visits each block of cells of each attached client. It takes no lock and writes nothing. A page
 * that its client frees meanwhile may be read as whatever replaces it. */
void holds_each(const struct heap *heap, holds_visitor visit, void *context);

/* Frees a page of holds, unless its client is attached. False if its chunk is busy. */
bool holds_free_if_orphaned(struct heap *heap, uint32_t record);

#endif

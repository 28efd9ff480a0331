/* A heap with one of every kind of record in it, and the places where damage to it would tell. */
#ifndef TESTS_CRASH_SPECIMEN_H
#define TESTS_CRASH_SPECIMEN_H

#include "heap/heap.h"

#include <shm/shm.h>

enum { SPECIMEN_MAX_LINES = 4096 };

struct specimen {
    size_t count;
    uint64_t lines[SPECIMEN_MAX_LINES]; /* offsets of the records' cache lines that are not zero */
};

/* Fills an empty heap. The caller is left with a cache, holds and a region. */
void specimen_build(shm_heap *heap, struct specimen *specimen);

#endif

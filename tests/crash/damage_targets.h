/* A heap with one of every kind of record in it, and the places where damage to it would tell. */
#ifndef TESTS_CRASH_DAMAGE_TARGETS_H
#define TESTS_CRASH_DAMAGE_TARGETS_H

#include "heap/base/heap.h"

#include <shm/shm.h>

enum { MAX_DAMAGE_TARGETS = 4096 };

struct damage_targets {
    size_t count;
    uint64_t lines[MAX_DAMAGE_TARGETS]; /* offsets of the records' cache lines that are not zero */
};

/* Fills an empty heap. The caller is left with a cache, holds and a region. */
void damage_targets_build(shm_heap *heap, struct damage_targets *targets);

#endif

/* The verifier: checks every invariant of a heap, and names the place where one fails.
 *
 * It takes no lock, writes nothing and never makes the heap grow, so the heap may be busy, and its
 * clients stopped or dead at any instruction. It ends in bounded time whatever the heap contains.
 *
 * These are not damage: stale hints (spanSets, announced flags, cursors), what a dead client has
 * left for the reaper, what is left for a sweep, open transactions, and references to freed manual
 * objects. */
#ifndef SHM_INSPECT_VERIFY_H
#define SHM_INSPECT_VERIFY_H

#include "heap/base/heap.h"
#include "inspect/verdict.h"

enum verify_mode {
    VERIFY_USUAL,
    /* For a quiet heap that has been reaped and swept. Nothing may then be orphaned, half-freed or
     * locked by the dead, no record may be garbage, no empty span may be kept, and every partly
     * free one must be findable. */
    VERIFY_STRICT,
};

/* Returns 0 once the verdict is in, whatever it is. -1, with the error set, if the heap's identity
 * is damaged or its file cannot be read. */
int verify_heap(struct heap *heap, enum verify_mode mode, struct verdict *verdict);

#endif

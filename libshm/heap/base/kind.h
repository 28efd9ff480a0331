/* What the marker and the reaper need to know of a kind of collected object. */
#ifndef SHM_HEAP_BASE_KIND_H
#define SHM_HEAP_BASE_KIND_H

#include "heap/base/heap.h"

enum { BATCH_REFERENCES = 512 };

/* Some of an object's references. */
struct reference_batch {
    uint32_t count;
    uint64_t next; /* where the next batch begins, or 0 after the last */
    uint64_t refs[BATCH_REFERENCES];
};

struct kind {
    /* Fills in an empty batch. The first begins at 0. Others may be changing the object, so
     * together the batches need only have each reference that stays in it throughout. The write
     * barrier shades those that come and go. */
    void (*list_references)(struct heap *heap, uint64_t object, uint64_t from,
                            struct reference_batch *batch);

    /* Optional. Settles what a thread has left, before its slot is given up. The caller may be
     * killed too, so it must be safe to repeat. */
    void (*on_thread_end)(struct heap *heap, uint32_t thread);
};

#endif

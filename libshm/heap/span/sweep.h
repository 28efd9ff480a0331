/* Sweeping: walks of the span table that free dead objects and return empty spans to the mheap.
 * They rely only on span records and slot bytes, so any process may run them, and be killed doing
 * so. */
#ifndef SHM_HEAP_SPAN_SWEEP_H
#define SHM_HEAP_SPAN_SWEEP_H

#include "heap/base/heap.h"

enum sweep_effort {
    SWEEP_COLLECTED, /* only spans that the collector has marked since their last sweep */
    SWEEP_ANNOUNCED, /* also those in which a free was announced */
    SWEEP_THOROUGH,  /* every unowned span, and large ones that idle in caches */
};

/* Sweeps the spans numbered in [first, end). False if one was left out because a lock was busy. */
bool sweep_spans(struct heap *heap, uint32_t first, uint32_t end, enum sweep_effort effort);

/* Sweeps the spans of SET_CHANGED thoroughly, and so frees every span that is known to be empty. It
 * takes time in proportion to the changes since the last call. True if it freed a span. */
bool sweep_changed(struct heap *heap);

/* Sweeps in proportion to the `npages` by which the caller is about to grow the heap, with that
 * effort halved `halvings` times. True if it freed a span. */
bool sweep_before_growth(struct heap *heap, uint32_t npages, unsigned halvings);

#endif

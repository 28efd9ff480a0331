/* spanSets: sets of span numbers that no one ever waits on.
 *
 * Anyone may push, search and remove, with no lock. Pushing twice is pushing once. A push sets the
 * span's bit and then each summary bit above it, so a killed pusher leaves only a member that
 * searches miss until the next push. While one search tidies the summaries, another may miss
 * members for a moment. That cannot happen in the grey set, which only the broker searches. A set
 * cannot fill up, and has no indices to wrap. */
#ifndef SHM_HEAP_SPAN_SPANSET_H
#define SHM_HEAP_SPAN_SPANSET_H

#include "heap/base/heap.h"

enum set_kind { SET_PARTIAL = 0, SET_FULL = 2 };

static inline unsigned spanset_of(unsigned span_class, enum set_kind kind, uint32_t sweepgen)
{
    return span_class * SETS_PER_CLASS + kind + sweepgen % 2;
}

void spanset_push(struct heap *heap, unsigned set, uint32_t span);
void spanset_remove(struct heap *heap, unsigned set, uint32_t span);

/* True if a search can find the span. */
bool spanset_contains(const struct heap *heap, unsigned set, uint32_t span);

/* The first member at or after `from`, or 0. */
uint32_t spanset_next(struct heap *heap, unsigned set, uint32_t from);

/* The first member at or after `from`, else the first of all, else 0. It stays a member. */
uint32_t spanset_find(struct heap *heap, unsigned set, uint32_t from);

#endif

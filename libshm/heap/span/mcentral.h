/* The mcentrals: one per span class, holding the small spans that no thread owns.
 *
 * Each has several locks, and a span's number selects one. That lock guards taking the span,
 * sweeping it and freeing it. It needs no undo log, because each of those is one step or can be
 * repeated. A span whose lock is busy is passed over, and its owner can give it up without the
 * lock.
 *
 * The sets are only hints. A member is checked against its span's record when it is taken, and the
 * broker's sweep puts lost ones back. An unowned span whose `announced` flag is set is also in
 * SET_CHANGED, so finding every empty span does not take a walk over all of them. */
#ifndef SHM_HEAP_SPAN_MCENTRAL_H
#define SHM_HEAP_SPAN_MCENTRAL_H

#include "heap/span/mspan.h"

static inline struct lock *mcentral_lock_of(const struct heap *heap, const struct span_view *view)
{
    return &heap->header->mcentrals[view->span_class].locks[view->id % MCENTRAL_LOCKS];
}

/* Makes `thread` the owner of a span that has a free slot. Returns that span, or 0 if the mheap
 * must supply one. */
uint32_t mcentral_cache_span(struct heap *heap, unsigned span_class, uint32_t thread);

/* False if no unowned span of the class is known to have a free slot. */
bool mcentral_may_have_room(struct heap *heap, unsigned span_class);

/* Ends the ownership of a small span, by its owner or for a dead one. If it is empty, it is freed.
 */
void mcentral_uncache_span(struct heap *heap, const struct span_view *view);

/* A quicker pair, for a thread that takes one slot at a time from a span that it knows. The span
 * stays in its set meanwhile, and may turn out to be full. */
bool mcentral_own_span(struct heap *heap, unsigned span_class, uint32_t id, uint32_t thread);
void mcentral_return_span(struct heap *heap, uint32_t id);

/* Tells whoever allocates from a span that a slot is free. It takes no lock, and does no harm if
 * the span has been freed meanwhile. */
void mcentral_announce(struct heap *heap, uint32_t id);

/* Notes that a sweep may be able to free a span of any kind. */
void mspan_note_changed(struct heap *heap, uint32_t id);

/* Frees an empty large span or a region's span that the caller owns. If its pages are locked, or an
 * undo is writing to them, the span is left with no owner, for a sweep to free. */
void mspan_discard(struct heap *heap, uint32_t id);

/* True if the collector has marked since the span was last swept. */
bool mcentral_sweep_is_due(const struct span_view *view, uint64_t gc_state);

/* Sweeps a small or large span if that is due. If it has no owner, frees it or puts it in the right
 * set. False if the span's lock is busy. */
bool mcentral_tidy(struct heap *heap, const struct span_view *view);

/* As mcentral_tidy, but a span whose lock is busy is left for the next sweep. */
void mcentral_tidy_soon(struct heap *heap, const struct span_view *view);

/* Follows a free, in a small or large span, that went through no mcache. */
void mcentral_note_free(struct heap *heap, const struct span_view *view);

#endif

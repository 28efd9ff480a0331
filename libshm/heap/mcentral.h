/* The mcentrals: one per span class, holding the small spans that no thread owns.
 *
 * An mcentral's lock guards ownership, sweeping, and removal from the class's spanSets. It needs no
 * undo log, because each of those is one store or can safely be repeated. The sets are only hints:
 * a member is checked against its span's record when it is taken, and the broker's sweep puts back
 * any span that is missing from its set. */
#ifndef SHM_HEAP_MCENTRAL_H
#define SHM_HEAP_MCENTRAL_H

#include "heap/mspan.h"

/* Gives back the span `spent`, unless it is 0, and makes `thread` the owner of a span that has a
 * free slot. Returns that span, or 0 if the mheap must supply one. */
uint32_t mcentral_cache_span(struct heap *heap, unsigned span_class, uint32_t thread,
                             uint32_t spent);

/* Takes a small span away from `thread`, which is the caller or a dead thread. An empty span is
 * freed. */
bool mcentral_uncache_span(struct heap *heap, const struct span_view *view, uint32_t thread);

/* Tells whoever allocates from a span that a slot is free. It takes no lock, and does no harm if
 * the span has been freed meanwhile. */
void mcentral_announce(struct heap *heap, uint32_t id);

/* True if the collector has marked since the span was last swept. */
bool mcentral_sweep_is_due(const struct span_view *view, uint64_t gc_state);

/* Sweeps a small or large span if that is due. If it has no owner, frees it or puts it in the right
 * set. False if a lock could not be had. */
bool mcentral_tidy(struct heap *heap, const struct span_view *view);

#endif

/* Keeping a region's span from being reused while an undo writes to it.
 *
 * A region ends when its process does, which may be just after the undo of a mutex has found it
 * alive. So a transaction flags the span before it saves any of its bytes, and then:
 *
 *   The undo                                  Whoever frees a flagged span
 *   1. puts the span's start in its hazard    1. sees that the span has no owner
 *   2. checks that the region is alive        2. checks the hazard of every thread
 *   3. copies, and clears the hazard          3. frees it, or leaves it for a later sweep
 *
 * Each has a fence after its first step, so one of them sees the other. A flagged span is never
 * kept for another region, whose objects an old entry of a log would take for its own. */
#ifndef SHM_HEAP_SPAN_REGION_SPAN_H
#define SHM_HEAP_SPAN_REGION_SPAN_H

#include "heap/span/mspan.h"

/* It leaves the record alone if that has passed to another span since the snapshot. */
void region_span_note_saved(const struct span_view *view);

static inline bool region_span_was_saved(const struct mspan *span)
{
    return load_acquire(&span->was_saved);
}

/* As mheap_free_span, for a span with no owner. It also fails while an undo may write to it. */
bool region_span_free(struct heap *heap, const struct span_view *view);

#endif

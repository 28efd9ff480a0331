/* Specials: records about single objects, in a list per span. An object has at most one sample and
 * one finalizer. A special is added after its object is live and removed before it is freed, so it
 * never describes a free slot. Callers hold the mheap's lock, except where noted. */
#ifndef SHM_HEAP_SPECIAL_H
#define SHM_HEAP_SPECIAL_H

#include "heap/mspan.h"

/* No list is longer: a sample and two finalizers for each granule of the longest span. */
enum { MAX_SPECIALS_IN_SPAN = 3 * (2048 * TINY_BLOCK / TINY_GRANULE) };

static inline bool special_is_finalizer(uint32_t kind)
{
    return kind >= SPECIAL_FINALIZER_ARMED && kind <= SPECIAL_FINALIZER_SENT;
}

/* False, after rolling back, at the limit. `fields->next` is ignored. */
bool special_add(struct heap *heap, struct mspan *span, const struct special *fields);

/* The object's special of this kind, or NULL. */
struct special *special_find(struct heap *heap, struct mspan *span, uint64_t object,
                             enum special_kind kind);

/* Removes what special_find would return, and commits. False if there is none. */
bool special_remove(struct heap *heap, struct mspan *span, uint64_t object, enum special_kind kind);

/* Removes the specials of collected objects that are not `black`. Takes the lock itself. */
bool specials_sweep(struct heap *heap, const struct span_view *view, uint8_t black);

/* Calls `visit` on a copy of each special that exists for the whole walk. It takes the lock itself,
 * and does not hold it during a visit. False if any visit returns false, or if the lock cannot be
 * had. */
bool specials_each(struct heap *heap, bool (*visit)(const struct special *special, void *context),
                   void *context);

#endif

/* Marking. An object is made black when it is first seen, and its references go on a private stack.
 * If the broker dies, the stack is lost, so its successor scans every black object again. */
#ifndef SHM_BROKER_GC_MARK_H
#define SHM_BROKER_GC_MARK_H

#include "broker/gc/tiny_watch.h"
#include "heap/span/object.h"

/* The objects with finalizers that were unreached when the cycle last walked their table. */
struct unreached {
    shm_ref *objects;
    size_t count, room;
    bool is_complete;
};

struct marker {
    struct heap *heap;
    uint64_t state; /* gc.state for this cycle */
    bool careful;   /* a stopped sweeper may free what is being marked: see recolour */
    struct mark_job *stack;
    size_t depth, room;
    struct object last;         /* the latest found; the next is likely in its span */
    uint64_t objects, bytes;    /* marked so far */
    struct tiny_watch tiny;     /* empty at first; marker_end frees it */
    struct unreached unreached; /* likewise */
};

void marker_begin(struct marker *marker, struct heap *heap);
void marker_end(struct marker *marker);

/* `ref` may be any number. */
void mark(struct marker *marker, shm_ref ref);

/* Marks what the calls that are under way are using. It comes before mark_roots, because a call
 * takes its hold before it clears its hazard. */
void mark_hazards(struct marker *marker);

/* Marks what named roots and the holds of attached clients refer to. */
void mark_roots(struct marker *marker);

/* Scans the objects of a span that are grey or black. */
void mark_span_again(struct marker *marker, uint32_t id);

/* Works through about `quota` references. True once the stack and the grey set are both empty: a
 * mutator can then no longer reach a white object. */
bool mark_some(struct marker *marker, uint64_t quota);

#endif

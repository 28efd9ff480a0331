/* Marks the objects that can be reached from the roots and the grey set. */
#include "broker/gc/mark.h"

#include <stdlib.h>

#include "heap/base/clients.h"
#include "heap/base/threads.h"
#include "heap/kinds.h"
#include "heap/mutex/mutex_log.h"
#include "heap/reach/holds.h"
#include "heap/reach/roots.h"
#include "heap/span/object.h"
#include "heap/span/spanset.h"
#include "os/array.h"

enum {
    FIRST_STACK_ROOM = 1024,
    /* A wide object is scanned this many words at a time, which keeps the stack shallow. */
    SLICE_WORDS = 128,
};

#define MOST_COUNT (UINT64_MAX >> 2)

/* Reference words that have yet to be scanned. For any other kind of object, `words` is its start
 * and `count` is where its next batch begins. */
struct mark_job {
    const _Atomic uint64_t *words;
    uint64_t count : 62;
    uint64_t kind : 2; /* an object_kind */
};

void marker_begin(struct marker *marker, struct heap *heap)
{
    *marker = (struct marker){.heap = heap, .state = gc_state(heap)};
    marker->careful = gc_may_have_stale_garbage(heap, marker->state);
}

void marker_end(struct marker *marker)
{
    tiny_watch_end(&marker->tiny);
    free(marker->unreached.objects);
    marker->unreached = (struct unreached){0};
    free(marker->stack);
    marker->stack = NULL;
    marker->depth = marker->room = 0;
}

static __attribute__((noinline)) bool grow_stack(struct marker *marker)
{
    struct mark_job *stack = array_with_room(
        marker->stack, &marker->room, max_u64(marker->room + 1, FIRST_STACK_ROOM), sizeof *stack);
    if (stack)
        marker->stack = stack;
    return stack != NULL;
}

static ALWAYS_INLINE struct mark_job job_for(const struct heap *heap, const struct span_view *view,
                                             uint32_t index, uint8_t slot)
{
    const _Atomic uint64_t *start = (void *)(heap->base + slot_start(view, index));
    if (likely(slot_kind(slot) == OBJECT_PLAIN))
        return (struct mark_job){start, mspan_nrefs(view, index) & MOST_COUNT, OBJECT_PLAIN};
    return (struct mark_job){start, 0, slot_kind(slot) % OBJECT_KINDS};
}

/* A plain store will usually do, because a mutator changes the byte of a white object only to make
 * it grey. But a thread that was stopped in an earlier cycle may yet add to a tiny block in its
 * hazard, or free stale garbage. And a client of release 1.1 adds SLOT_MAP to an object that it
 * holds. Where any of these is possible, the caller asks for care. */
static ALWAYS_INLINE void recolour(_Atomic uint8_t *place, uint8_t slot, uint8_t colour,
                                   bool careful)
{
    if (likely(!careful)) {
        store_release(place, gc_recolour(slot, colour));
        return;
    }
    while (slot_is_collected(slot) &&
           !atomic_compare_exchange_weak(place, &slot, gc_recolour(slot, colour))) {
    }
}

static ALWAYS_INLINE void blacken(struct marker *marker, const struct span_view *view,
                                  uint32_t index, uint8_t slot, bool careful)
{
    if (span_class_is_scan(view->span_class)) {
        if (unlikely(marker->depth == marker->room) && !grow_stack(marker)) {
            /* There is no memory for the stack, so the object stays grey and is found again
             * through the grey set. */
            recolour(&view->slots[index], slot, SLOT_GREY, true);
            spanset_push(marker->heap, SET_GREY, view->id);
            return;
        }
        struct mark_job job = job_for(marker->heap, view, index, slot);
        __builtin_prefetch((const void *)job.words);
        marker->stack[marker->depth++] = job;
    }
    /* The store is skipped for an object that is black already, as in a rescan, because a client
     * may still be filling a black tiny block and changing its slot byte. */
    if (likely(!gc_is_black(slot, marker->state)))
        recolour(&view->slots[index], slot, gc_black(marker->state), careful);
    marker->objects++;
    marker->bytes += view->elemsize;
}

static __attribute__((noinline)) bool find_afresh(struct marker *marker, shm_ref ref)
{
    struct object object;
    if (!lifetime_is_collected(object_find(marker->heap, ref, &object)))
        return false;
    marker->last = object;
    return true;
}

static ALWAYS_INLINE void mark_one(struct marker *marker, shm_ref ref, bool careful)
{
    struct object *object = &marker->last;
    if (unlikely(!lifetime_is_collected(object_find_in_view(ref, object))) &&
        !find_afresh(marker, ref))
        return;
    if (unlikely(object->state & SLOT_TINY) && marker->tiny.count > 0)
        tiny_watch_reach(&marker->tiny, ref);
    if (!gc_is_black(object->state, marker->state))
        blacken(marker, &object->view, object->index, object->state,
                careful || (object->state & SLOT_COLOUR) == SLOT_GREY);
}

void mark(struct marker *marker, shm_ref ref)
{
    if (ref)
        mark_one(marker, ref, true);
}

static void mark_root(const struct root_copy *root, void *marker)
{
    mark(marker, root->value);
}

static void mark_holds(uint32_t client, const _Atomic uint64_t *cells, uint32_t count, void *marker)
{
    (void)client;
    for (uint32_t i = 0; i < count; i++)
        mark(marker, hold_cell_ref(atomic_load(&cells[i])));
}

void mark_roots(struct marker *marker)
{
    holds_each(marker->heap, mark_holds, marker);
    while (!roots_each(marker->heap, mark_root, marker)) {
    }
}

static void mark_saved(uint64_t ref, void *marker)
{
    mark(marker, ref);
}

void mark_hazards(struct marker *marker)
{
    struct heap *heap = marker->heap;
    /* Like a hazard, an entry of a log may outlast the hold or the section that it was made in. */
    mutex_logs_each_collected(heap, mark_saved, marker);
    for (uint32_t slot = 1, count = heap_thread_count(heap); slot < count; slot++) {
        const struct thread *thread = &heap->threads[slot];
        /* Backwards, so that the load of the last acquires the others. Pairs with hazards_set. */
        for (unsigned i = HAZARDS; i-- > 0;) {
            shm_ref ref = atomic_load(&thread->hazards[i]);
            struct object object;
            if (!lifetime_is_collected(object_find(heap, ref, &object)))
                continue;
            /* A dead thread's hazard keeps nothing, but it may have left the object grey. */
            if (thread_is_attached(heap, thread) || (object.state & SLOT_COLOUR) == SLOT_GREY)
                mark(marker, ref);
            gc_note_drop(heap); /* the hazard may be all that keeps it */
        }
    }
}

/* Scans the span's objects that are grey or of the colour `also`. Returns the work done. */
static uint32_t mark_span(struct marker *marker, uint32_t id, uint8_t also)
{
    struct span_view view;
    if (!mspan_snapshot(marker->heap, id, &view) || view.kind == SPAN_REGION ||
        !load_acquire(&view.span->has_collected))
        return 1;
    for (uint32_t index = 0; index < view.nelems; index++) {
        uint8_t slot = load_acquire(&view.slots[index]);
        uint8_t colour = slot & SLOT_COLOUR;
        if ((colour == SLOT_GREY || colour == also) && mspan_unchanged(&view))
            blacken(marker, &view, index, slot, true);
        if (colour == SLOT_GREY) /* a barrier from before this cycle may be all that keeps it */
            gc_note_drop(marker->heap);
    }
    return 1 + view.nelems / 16;
}

void mark_span_again(struct marker *marker, uint32_t id)
{
    mark_span(marker, id, gc_black(marker->state));
}

/* Scans one batch of an object whose job has just been popped. Returns the work done. */
static __attribute__((noinline)) uint64_t scan_batch(struct marker *marker, struct mark_job job)
{
    const struct kind *kind = kind_of(slot_bits_of(job.kind));
    struct reference_batch batch;
    batch.count = 0;
    batch.next = 0;
    if (kind)
        kind->list_references(marker->heap, heap_offset_of(marker->heap, job.words), job.count,
                              &batch);
    if (batch.next)
        marker->stack[marker->depth++] =
            (struct mark_job){job.words, batch.next & MOST_COUNT, job.kind};
    for (uint32_t i = batch.count; i-- > 0;)
        mark_one(marker, batch.refs[i], marker->careful);
    return BATCH_REFERENCES;
}

/* Scans one slice of the top job. Returns the work done. */
static uint64_t scan_slice(struct marker *marker)
{
    struct mark_job job = marker->stack[--marker->depth];
    if (unlikely(job.kind != OBJECT_PLAIN))
        return scan_batch(marker, job);
    uint64_t count = min_u64(job.count, SLICE_WORDS);
    if (count < job.count)
        marker->stack[marker->depth++] =
            (struct mark_job){job.words + count, (job.count - count) & MOST_COUNT, OBJECT_PLAIN};
    /* Backwards, so that children come off the stack in the order that they were likely made. */
    for (uint64_t i = count; i-- > 0;) {
        shm_ref ref = load_acquire(&job.words[i]);
        if (ref)
            mark_one(marker, ref, marker->careful);
    }
    return 1 + count;
}

bool mark_some(struct marker *marker, uint64_t quota)
{
    for (uint64_t work = 0; work < quota;) {
        if (marker->depth > 0) {
            work += scan_slice(marker);
            continue;
        }
        uint32_t id = spanset_find(marker->heap, SET_GREY, 0);
        if (!id)
            return true;
        /* The span leaves the set before it is scanned. If a client shades an object that the scan
         * has passed, it then puts the span back. */
        spanset_remove(marker->heap, SET_GREY, id);
        full_fence();
        work += mark_span(marker, id, SLOT_GREY);
    }
    return false;
}

/* Reading a span's record without a lock, safely even if the record is damaged.
 *
 * A snapshot is consistent and within bounds. It stays true while the reader holds an object of the
 * span, owns the span, or (for an unowned small span) holds its mcentral's lock. Otherwise, trust
 * what was read through it only if mspan_unchanged is true afterwards. */
#ifndef SHM_HEAP_SPAN_MSPAN_H
#define SHM_HEAP_SPAN_MSPAN_H

#include "heap/base/sizeclasses.h"
#include "heap/base/slots.h"
#include "heap/page/fixalloc.h"
#include "heap/page/pagealloc.h"

enum span_kind { SPAN_SMALL, SPAN_LARGE, SPAN_REGION };

struct span_view {
    struct mspan *span;
    _Atomic uint8_t *slots; /* of a region span: its bitmap */
    uint64_t start;
    uint64_t elemsize; /* of a large or region span: all of it */
    uint32_t id, life, owner, npages, nelems;
    unsigned span_class;
    enum span_kind kind;
};

/* A scan span counts each slot's references in one byte, or in two from this size up. */
enum { WIDE_NREFS_SIZE = 2048 };

static inline size_t mspan_nrefs_offset(const struct size_class *info)
{
    return round_up(info->nelems, SLOTS_PER_WORD);
}

/* The size of the record that `slots` names. */
static inline size_t mspan_slot_bytes(unsigned span_class)
{
    const struct size_class *info = span_class_info(span_class);
    size_t width = !span_class_is_scan(span_class) ? 0 : info->size < WIDE_NREFS_SIZE ? 1 : 2;
    return mspan_nrefs_offset(info) + width * info->nelems;
}

static inline bool span_is_live(uint32_t life)
{
    return (life & SPAN_STATE_MASK) == SPAN_IN_USE || (life & SPAN_STATE_MASK) == SPAN_FOR_REGION;
}

static inline bool mspan_unchanged(const struct span_view *view)
{
    return load_acquire(&view->span->life) == view->life;
}

/* Fills in what follows from the fields that were read. False if they cannot be right. */
static inline bool mspan_interpret(const struct heap *heap, struct span_view *view, uint64_t slots)
{
    uint32_t state = view->life & SPAN_STATE_MASK;
    uint64_t page = view->start / PAGE_BYTES;
    if (view->span_class >= SPAN_CLASSES || view->start % PAGE_BYTES ||
        page < heap->objects.first || page + view->npages > heap->objects.end || !view->npages)
        return false;

    view->nelems = 1;
    view->elemsize = view->npages * PAGE_BYTES;
    if (state == SPAN_FOR_REGION) {
        view->kind = SPAN_REGION;
        if (!record_in_bounds(heap, slots, REGION_BITMAP_BYTES))
            return false;
    } else if (span_class_is_large(view->span_class)) {
        view->kind = SPAN_LARGE;
        if (slots != heap_offset_of(heap, &view->span->large_slot))
            return false;
    } else {
        const struct size_class *info = span_class_info(view->span_class);
        view->kind = SPAN_SMALL;
        view->nelems = info->nelems;
        view->elemsize = info->size;
        if (view->npages != info->npages ||
            !record_in_bounds(heap, slots, mspan_slot_bytes(view->span_class)))
            return false;
    }
    view->slots = (_Atomic uint8_t *)(heap->base + slots);
    return true;
}

/* False if there is no such span, or it is dead, being replaced, or (with a report) damaged. */
static inline bool mspan_snapshot(const struct heap *heap, uint32_t id, struct span_view *view)
{
    if (id == 0 || id >= heap_span_count(heap))
        return false;
    struct mspan *span = &heap->spans[id];
    view->span = span;
    view->id = id;
    view->life = load_acquire(&span->life);
    if (!span_is_live(view->life))
        return false;
    /* Read the owner before `npages`. A span is resized only while it has an owner, so if it has
     * none, the length that is read next is a committed one. */
    view->owner = load_acquire(&span->owner);
    view->start = racy_load(&span->start);
    view->npages = racy_load(&span->npages);
    view->span_class = racy_load(&span->span_class);
    if (likely(mspan_interpret(heap, view, racy_load(&span->slots))))
        return mspan_unchanged(view);
    if (mspan_unchanged(view))
        heap_damaged(heap, "a span's record is impossible");
    return false;
}

/* The span that the page map gives for `ref`, which may be any number. It need not cover `ref`. */
static ALWAYS_INLINE bool mspan_at(const struct heap *heap, uint64_t ref, struct span_view *view)
{
    return ref >> PAGE_SHIFT < pagealloc_opened(&heap->objects) &&
           mspan_snapshot(heap, load_acquire(&heap->page_map[ref >> PAGE_SHIFT]), view);
}

/* Finds the slot in which a byte lies. A large or region span is one slot, with a div_magic of 0.
 */
static ALWAYS_INLINE bool slot_find(const struct span_view *view, uint64_t ref, uint32_t *index)
{
    uint64_t offset = ref - view->start;
    if (offset >= view->nelems * view->elemsize)
        return false;
    *index = (uint32_t)(offset * span_class_info(view->span_class)->div_magic >> 32);
    return true;
}

static inline uint64_t slot_start(const struct span_view *view, uint32_t index)
{
    return view->start + index * view->elemsize;
}

/* For a small or large span. */
static inline enum occupancy mspan_occupancy(const struct span_view *view)
{
    if (view->kind == SPAN_SMALL)
        return slots_occupancy(view->slots, view->nelems);
    return load_acquire(view->slots) == SLOT_FREE ? SLOTS_EMPTY : SLOTS_FULL;
}

/* True if a large span has neither an object nor an owner, in which case no one can use it again. A
 * thread that reuses a span from its cache changes both fields, so they are read with one load. */
static inline bool mspan_is_abandoned(const struct mspan *span)
{
    _Static_assert(offsetof(struct mspan, owner) % 8 == 0, "one aligned word");
    _Static_assert(offsetof(struct mspan, large_slot) == offsetof(struct mspan, owner) + 7, "");
    union {
        uint64_t word;
        uint32_t owner;
        uint8_t bytes[8];
    } both = {racy_load((const uint64_t *)(const void *)&span->owner)};
    return both.owner == 0 && both.bytes[7] == SLOT_FREE;
}

/* How many of a slot's words are references. It never exceeds the slot. */
static inline uint64_t mspan_nrefs(const struct span_view *view, uint32_t index)
{
    if (!span_class_is_scan(view->span_class))
        return 0;
    uint64_t nrefs;
    const _Atomic uint8_t *counts =
        view->slots + mspan_nrefs_offset(span_class_info(view->span_class));
    if (view->kind != SPAN_SMALL)
        nrefs = load_acquire(&view->span->nrefs);
    else if (view->elemsize < WIDE_NREFS_SIZE)
        nrefs = load_acquire(&counts[index]);
    else
        nrefs = load_acquire(&((const _Atomic uint16_t *)counts)[index]);
    return min_u64(nrefs, view->elemsize / sizeof(uint64_t));
}

/* For the owner of a small scan span, before it makes the slot live. */
static inline void mspan_set_nrefs(_Atomic uint8_t *slots, unsigned span_class, size_t index,
                                   size_t nrefs)
{
    const struct size_class *info = span_class_info(span_class);
    _Atomic uint8_t *counts = slots + mspan_nrefs_offset(info);
    if (info->size < WIDE_NREFS_SIZE)
        store_relaxed(&counts[index], (uint8_t)nrefs);
    else
        store_relaxed(&((_Atomic uint16_t *)counts)[index], (uint16_t)nrefs);
}

#endif

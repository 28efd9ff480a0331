/* Keeping a region's span from being reused while an undo writes to it. */
#include "heap/span/region_span.h"

#include "heap/base/threads.h"
#include "heap/span/mheap.h"

/* The flag shares a word with the owner, so one swap checks the one and sets the other. */
void region_span_note_saved(const struct span_view *view)
{
    enum { FLAG = offsetof(struct mspan, was_saved) - offsetof(struct mspan, owner) };
    _Static_assert(offsetof(struct mspan, owner) % 8 == 0 && FLAG < 8, "one aligned word");
    _Atomic uint64_t *place = (_Atomic uint64_t *)(void *)&view->span->owner;
    const uint64_t flag = (uint64_t)1 << 8 * FLAG;
    uint64_t word = atomic_load(place);
    while (!(word & flag) && (uint32_t)word == view->owner && mspan_unchanged(view) &&
           !atomic_compare_exchange_weak(place, &word, word | flag)) {
    }
}

static bool is_being_restored(const struct heap *heap, const struct span_view *view)
{
    full_fence();
    if (!region_span_was_saved(view->span))
        return false;
    for (uint32_t slot = 1, count = heap_thread_count(heap); slot < count; slot++) {
        const struct thread *thread = &heap->threads[slot];
        /* Pairs with the release in hazard_clear, so the copy is done before the pages are free. */
        if (load_acquire(&thread->hazards[0]) == view->start && thread_is_attached(heap, thread))
            return true;
    }
    return false;
}

bool region_span_free(struct heap *heap, const struct span_view *view)
{
    return !is_being_restored(heap, view) && mheap_free_span(heap, view);
}

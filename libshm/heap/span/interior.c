/* Finding the object that a byte lies in. */
#include "heap/span/interior.h"

#include "heap/base/clients.h"
#include "heap/page/pagealloc.h"
#include "heap/span/object.h"

static ALWAYS_INLINE bool find_in_view(const struct heap *heap, uint64_t offset,
                                       struct enclosure *found)
{
    const struct span_view *view = &found->view;
    if (!slot_find(view, offset, &found->index))
        return false;
    found->start = slot_start(view, found->index);
    found->size = view->elemsize;
    if (view->kind == SPAN_REGION) {
        found->size = min_u64(load_acquire(&view->span->region_used), view->elemsize);
        found->lifetime = SHM_LIFETIME_REGION;
        return offset - view->start < found->size && client_is_attached(heap, view->owner) &&
               mspan_unchanged(view);
    }
    found->lifetime = slot_lifetime(load_acquire(&view->slots[found->index]));
    return found->lifetime != SHM_LIFETIME_NONE && mspan_unchanged(view);
}

bool enclosure_in_span(const struct heap *heap, uint32_t id, uint64_t offset,
                       struct enclosure *found)
{
    return mspan_snapshot(heap, id, &found->view) && find_in_view(heap, offset, found);
}

static bool span_has_page(const struct heap *heap, uint32_t id, uint32_t page,
                          struct span_view *view)
{
    return mspan_snapshot(heap, id, view) && page - view->start / PAGE_BYTES < view->npages;
}

/* A hint names the span that a page was last found in, for one page in this many. */
enum { PAGES_PER_HINT = 16 };

static bool hint_has_page(const struct heap *heap, const struct word_map *hints, uint32_t page,
                          struct span_view *view)
{
    return span_has_page(heap, (uint32_t)word_map_get(hints, page - page % PAGES_PER_HINT), page,
                         view);
}

/* Finds the span of a page for which the page map is stale. */
static __attribute__((noinline)) bool search(const struct heap *heap, uint32_t page,
                                             struct word_map *hints, struct span_view *view)
{
    if (hint_has_page(heap, hints, page, view))
        return true;
    if (page < heap->objects.first || pagealloc_any_free(&heap->objects, page, 1))
        return false;
    for (uint32_t earlier = page; earlier-- > heap->objects.first;) {
        if (span_has_page(heap, load_acquire(&heap->page_map[earlier]), earlier, view) ||
            (earlier % PAGES_PER_HINT == 0 && hint_has_page(heap, hints, earlier, view))) {
            for (uint64_t at = round_up(earlier, PAGES_PER_HINT); at <= page; at += PAGES_PER_HINT)
                word_map_put(hints, at, view->id);
            return true;
        }
    }
    return false;
}

__attribute__((flatten)) bool enclosure_find(const struct heap *heap, uint64_t offset,
                                             struct word_map *hints, struct enclosure *found)
{
    if (offset >> PAGE_SHIFT >= pagealloc_opened(&heap->objects))
        return false;
    uint32_t page = (uint32_t)(offset >> PAGE_SHIFT);
    return (likely(span_has_page(heap, load_acquire(&heap->page_map[page]), page, &found->view)) ||
            search(heap, page, hints, &found->view)) &&
           find_in_view(heap, offset, found);
}

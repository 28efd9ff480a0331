/* Getting pages from the mheap. */
#include "client/cache/grow.h"

#include "client/cache/credit.h"
#include "client/cache/release.h"
#include "client/diagnose/profile.h"
#include "client/handle/reconnect.h"
#include "heap/page/prefault.h"
#include "heap/page/punch.h"
#include "heap/span/sweep.h"

/* A thread releases its empty spans each time that it has grown the heap by this much. It does not
 * do so at every growth, because the search costs about as much as a page fault. */
#define RELEASE_INTERVAL ((uint64_t)128 << 10)

/* After a sweep that finds nothing, the next one is half as long, up to this many times. If much of
 * the heap becomes empty, even a short sweep meets an empty span, and the next one has its full
 * length again. */
enum { MAX_SWEEP_HALVINGS = 4 };

static void reuse_before_growth(struct mcache *cache, uint32_t npages)
{
    cache->growth.bytes += npages * PAGE_BYTES;
    if (cache->growth.bytes >= RELEASE_INTERVAL) {
        cache->growth.bytes = 0;
        mcache_release_empty(cache);
    }
    bool found = sweep_before_growth(cache->heap, npages, cache->growth.sweep_halvings);
    cache->growth.sweep_halvings =
        found ? 0 : min_u32(cache->growth.sweep_halvings + 1, MAX_SWEEP_HALVINGS);
}

/* Prefaulting reads the pages, which in debug mode may be protected. */
static struct prefault_plan plan_prefault(struct mcache *cache, struct growth growth)
{
    return cache->debug ? (struct prefault_plan){0}
                        : credit_plan(&cache->growth.credit, cache->heap, growth);
}

static void prefault(struct mcache *cache, struct growth growth, uint32_t page,
                     struct page_run fresh)
{
    if (fresh.page == page + growth.npages)
        return; /* Every page was dirty after all. */
    credit_spend(&cache->growth.credit, cache->heap, growth, page, fresh);
    prefault_run(cache->heap, fresh);
    /* Another process may have punched the free pages ahead, and stopped counting them, before the
     * prefault. Then they go back again. */
    struct pagealloc *space = &cache->heap->objects;
    uint32_t end = page + growth.npages;
    if (unlikely(fresh.end > end && !pagealloc_all_dirty(space, end, fresh.end - end)))
        punch_pages(cache->heap, space, end, fresh.end);
}

static enum mheap_result take_fresh_span(struct mcache *cache, struct span_request *request,
                                         struct span_grant *grant)
{
    struct growth growth = {request->npages, request->npages};
    if (span_class_is_large(request->span_class))
        growth.certain = request->prefault == PREFAULT_HALF ? request->npages / 2 : 0;
    if (request->prefault != FAULT_ON_TOUCH)
        request->plan = plan_prefault(cache, growth);
    request->may_grow = true;
    enum mheap_result result = mheap_alloc_span(cache->heap, request, grant);
    if (result == MHEAP_DONE && request->prefault != FAULT_ON_TOUCH)
        prefault(cache, growth, (uint32_t)(cache->spans[grant->id].start / PAGE_BYTES),
                 grant->fresh);
    return result;
}

bool grow(struct mcache *cache, struct span_request *request, struct span_grant *grant)
{
    struct heap *heap = cache->heap;
    reconnect_if_unserved(cache->handle);
    if (grow_must_wait(cache, request->npages))
        return false;
    request->may_grow = false;
    request->plan = (struct prefault_plan){0};
    enum mheap_result result = mheap_alloc_span(heap, request, grant);
    if (result == MHEAP_WOULD_GROW) {
        /* The pages that were last prefaulted ahead have been used up since, so they count too. */
        const struct page_run *ahead = &cache->growth.credit.ahead;
        reuse_before_growth(cache, request->npages + (ahead->end - ahead->page));
        result = mheap_alloc_span(heap, request, grant);
    }
    if (result == MHEAP_WOULD_GROW)
        result = take_fresh_span(cache, request, grant);
    cache->pages = pagealloc_opened(&heap->objects);
    profile_note_growth(&cache->sampler);
    return result == MHEAP_DONE;
}

bool grow_in_place(struct mcache *cache, const struct span_view *view, uint32_t npages)
{
    const struct pagealloc *space = &cache->heap->objects;
    uint32_t page = (uint32_t)(view->start / PAGE_BYTES) + view->span->npages;
    struct growth growth = {npages - view->span->npages, 0};
    /* These looks take no lock, so they are hints. Pages of arenas that are not open are free. */
    uint32_t opened = pagealloc_opened(space);
    uint32_t known = page < opened ? min_u32(growth.npages, opened - page) : 0;
    if (!pagealloc_all_free(space, page, known) || grow_must_wait(cache, growth.npages))
        return false;
    struct prefault_plan plan = {0};
    if (known < growth.npages || !pagealloc_all_dirty(space, page, known))
        plan = plan_prefault(cache, growth);
    struct page_run fresh;
    if (!mheap_extend_span(cache->heap, view, npages, plan, &fresh))
        return false;
    prefault(cache, growth, page, fresh);
    return true;
}

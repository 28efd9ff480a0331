/* Getting pages from the mheap. */
#include "client/cache/grow.h"

#include "client/cache/profile.h"
#include "client/cache/release.h"
#include "client/handle/reconnect.h"
#include "heap/sweep.h"
#include "os/mem.h"

/* A thread releases its empty spans each time that it has grown the heap by this much. It does not
 * do so at every growth, because the search costs about as much as a page fault. */
#define RELEASE_INTERVAL ((uint64_t)128 << 10)

/* After a sweep that finds nothing, the next one is half as long, up to this many times. If much of
 * the heap becomes empty, even a short sweep meets an empty span, and the next one has its full
 * length again. */
enum { MAX_SWEEP_HALVINGS = 4 };

enum { CREDIT_PER_PROBED_PAGE = 32 };

static void reuse_before_growth(struct mcache *cache, uint32_t npages)
{
    cache->grown_bytes += npages * PAGE_BYTES;
    if (cache->grown_bytes >= RELEASE_INTERVAL) {
        cache->grown_bytes = 0;
        mcache_release_empty(cache);
    }
    bool found = sweep_before_growth(cache->heap, npages, cache->sweep_halvings);
    cache->sweep_halvings = found ? 0 : min_u32(cache->sweep_halvings + 1, MAX_SWEEP_HALVINGS);
}

/* Prefaulting a large object with huge pages is faster if the program writes it, and wastes memory
 * if it is a reservation that stays untouched. So each thread has a credit of pages that it may
 * prefault. Once that is spent, one object is left alone as a probe. If its middle page is resident
 * at the next large growth, the program does write its objects, and the credit is renewed in
 * proportion to the probe's size. */
static bool prefault_pays(struct mcache *cache, uint32_t npages)
{
    struct prefault_credit *credit = &cache->prefault;
    uint64_t gap = OBJECTS_OFFSET / 4 * 3; /* between the header and the objects */
    if (credit->probe && mem_was_written(heap_fd(cache->heap), cache->base, credit->probe, gap))
        credit->pages = (int64_t)credit->probe_pages * CREDIT_PER_PROBED_PAGE;
    credit->probe = 0;
    credit->probe_pages = npages;
    if (credit->pages < 0)
        return false;
    credit->pages -= npages;
    return true;
}

bool grow(struct mcache *cache, struct span_request *request, struct span_grant *grant)
{
    struct heap *heap = cache->heap;
    reconnect_if_unserved(mcache_handle(cache));
    if (grow_must_wait(cache, request->npages))
        return false;
    request->may_grow = false;
    enum mheap_result result = mheap_alloc_span(heap, request, grant);
    if (result == MHEAP_WOULD_GROW) {
        reuse_before_growth(cache, grant->growth);
        bool is_probe = grant->huge && span_class_is_large(request->span_class) &&
                        !prefault_pays(cache, grant->growth);
        request->prefault = is_probe ? FAULT_ON_TOUCH : request->prefault;
        request->may_grow = true;
        result = mheap_alloc_span(heap, request, grant);
        if (is_probe && result == MHEAP_DONE)
            cache->prefault.probe =
                cache->spans[grant->id].start + request->npages * PAGE_BYTES / 2;
    }
    cache->pages = pagealloc_opened(&heap->objects);
    profile_note_growth(cache);
    return result == MHEAP_DONE;
}

bool grow_is_hopeless(const struct heap *heap, size_t size)
{
    return size > min_u64(load_relaxed(&heap->header->mheap.limit), heap->capacity);
}

/* Getting pages from the mheap. */
#include "client/cache/grow.h"

#include <errno.h>

#include "client/cache/profile.h"
#include "client/cache/release.h"
#include "client/handle/reconnect.h"
#include "heap/charge.h"
#include "heap/clients.h"
#include "heap/mailbox.h"
#include "heap/reap.h"
#include "heap/site.h"
#include "heap/sweep.h"
#include "os/error.h"
#include "os/mem.h"
#include "os/size.h"

/* A thread releases its empty spans each time that it has grown the heap by this much. It does not
 * do so at every growth, because the search costs about as much as a page fault. */
#define RELEASE_INTERVAL ((uint64_t)128 << 10)

/* After a sweep that finds nothing, the next one is half as long, up to this many times. If much of
 * the heap becomes empty, even a short sweep meets an empty span, and the next one has its full
 * length again. */
enum { MAX_SWEEP_HALVINGS = 4 };

/* No allocation takes this much of the limit beyond its size, with its span and its records. */
#define LARGEST_SPAN_OVERHEAD ((uint64_t)256 << 10)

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

bool grow_try(struct mcache *cache, struct span_request *request, struct span_grant *grant)
{
    struct heap *heap = cache->heap;
    reconnect_if_unserved(mcache_handle(cache));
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

void grow_reclaim(struct mcache *cache)
{
    struct heap *heap = cache->heap;
    mcache_flush(cache);
    clients_retire_dead(heap);
    reap_orphans(heap);
    sweep_spans(heap, 1, heap_span_count(heap), SWEEP_THOROUGH);
    sites_sweep(heap);
}

bool grow(struct mcache *cache, struct span_request *request, struct span_grant *grant)
{
    if (grow_try(cache, request, grant))
        return true;
    grow_reclaim(cache);
    return grow_try(cache, request, grant);
}

bool grow_is_hopeless(const struct heap *heap, size_t size)
{
    return size > min_u64(load_relaxed(&heap->header->mheap.limit), heap->capacity);
}

shm_ref grow_failed(struct heap *heap, size_t size)
{
    uint64_t limit = load_relaxed(&heap->header->mheap.limit);
    uint64_t in_use = heap_bytes_in_use(heap);
    atomic_fetch_add(&heap->header->counters.failed_allocations, 1);
    if (grow_is_hopeless(heap, size)) {
        error_set(ENOMEM,
                  "%zu bytes is more than the heap's whole limit of %s; ask for less, or raise it "
                  "with `shmctl limit`",
                  size, size_format(limit).text);
        return 0;
    }
    if (load_relaxed(&heap->header->gc.in_use))
        mailbox_request_cycle(heap); /* so that a retry may fare better */
    if (charge_is_needed(heap) && in_use + size + LARGEST_SPAN_OVERHEAD <= limit) {
        mailbox_request_trim(heap); /* free pages elsewhere in the heap take room too */
        error_set(ENOMEM,
                  "no room for %zu bytes, though only %s of %s is in use: the host has "
                  "vm.overcommit_memory=2, so see Committed_AS in /proc/meminfo, and free some "
                  "memory or add swap",
                  size, size_format(in_use).text, size_format(limit).text);
        return 0;
    }
    if (size > MAX_SMALL_SIZE && in_use + round_up(size, PAGE_BYTES) <= limit)
        error_set(ENOMEM,
                  "no run of free pages holds %zu bytes, though only %s of %s is in use; free "
                  "neighbouring objects, or give shmd a larger --capacity",
                  size, size_format(in_use).text, size_format(limit).text);
    else
        error_set(ENOMEM,
                  "no room for %zu bytes: %s of the heap's limit of %s is in use; free some, see "
                  "who holds it with shmstat, or raise it with `shmctl limit`",
                  size, size_format(in_use).text, size_format(limit).text);
    return 0;
}

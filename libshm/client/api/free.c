/* Freeing manual objects. A free is checked against the span's record and the slot's byte, and
 * outside debug mode it never reads or writes the object.
 *
 * The usual free of a small object takes no lock and no atomic read-modify-write, whoever owns the
 * span. The first free since a span was last scanned announces the span, which takes atomic
 * instructions and may adopt a span or give one back. Freeing a sampled object removes its sample.
 * Freeing a large one takes a compare-and-swap, and a shard_tx if spans must leave the thread's
 * cache. No free waits for a lock.
 *
 * shm_free handles a span that the thread owns and has indexed, free_anywhere any other small or
 * large one, and free_slow whatever is unusual or wrong. Each rarer case is a tail call, so the
 * common ones need no stack frame. */
#include "client/api/free.h"

#include "client/api/lookup.h"
#include "client/cache/debug_free.h"
#include "client/cache/large.h"
#include "client/cache/lifecycle.h"
#include "client/cache/release.h"
#include "client/diagnose/profile.h"
#include "client/process/current.h"

static __attribute__((noinline)) int announce(struct mspan *span)
{
    mcache_announce(thread_cache(), span);
    return 0;
}

static inline int free_unlisted(struct mspan *span, struct shm_inline_slot freed)
{
    /* If the process is killed after this, only the announcement is lost. The span may now be
     * empty, so another process may free it at any moment. */
    shm_inline_make_free(freed);
    return likely(load_relaxed(&span->announced)) ? 0 : announce(span);
}

static __attribute__((noinline)) int index_and_free(struct mspan *span,
                                                    struct shm_inline_slot freed)
{
    struct mcache *cache = thread_cache();
    struct shm_inline_bin *bin = &cache->fast.bins[span->span_class];
    const struct size_class *info = span_class_info(span->span_class);
    *shm_inline_page_of(&cache->fast, freed.ref) = (struct shm_inline_page){
        .start = span->start,
        .inverse = info->inverse,
        .slots = (_Atomic uint8_t *)(cache->base + span->slots),
        .nelems = info->nelems,
        .bin = bin_offset(span->span_class),
        .shift = (uint8_t)__builtin_ctz(info->size),
        .will_rescan = bin->top == bin->end,
    };
    return bin->top != bin->end ? shm_inline_push(bin, freed) : free_unlisted(span, freed);
}

static inline int free_small(struct mcache *cache, struct mspan *span, struct shm_inline_slot freed)
{
    return unlikely(load_once(uint32_t, &span->owner) == cache->thread)
               ? index_and_free(span, freed)
               : free_unlisted(span, freed);
}

static int free_unless_marked(shm_heap *handle, shm_ref ref, uint8_t mark)
{
    if (!ref && handle)
        return 0;
    struct mcache *cache = mcache_of(handle);
    struct object object;
    if (!cache)
        return -1;
    cache->pages = pagealloc_opened(&cache->heap->objects);

    if (object_find(cache->heap, ref, &object) == SHM_LIFETIME_MANUAL && !(object.state & mark)) {
        if (mark && object.state & SLOT_FREE_AT_COMMIT) /* a log names it still */
            atomic_fetch_add(&cache->heap->header->counters.marked_frees, 1);
        if (object.state & SLOT_SAMPLED)
            profile_forget(&cache->sampler, ref);
        if (object.view.kind == SPAN_SMALL && !cache->debug)
            return free_small(cache, object.view.span, (struct shm_inline_slot){ref, object.slot});
        if (cache->debug ? debug_free(cache, &object, ref)
                         : large_free(cache, object.view.span, ref))
            return 0;
    }
    atomic_fetch_add(&cache->heap->header->counters.bad_frees, 1);
    return lookup_refuse(cache->heap, ref, "shm_free needs a live manual object, freed only once");
}

/* A log still names an object with SLOT_TAGGED, and would take the slot's next one for it. */
static __attribute__((noinline)) int free_slow(shm_heap *handle, shm_ref ref)
{
    return free_unless_marked(handle, ref, SLOT_TAGGED);
}

int free_tagged_object(shm_heap *handle, shm_ref ref)
{
    return free_unless_marked(handle, ref, 0);
}

static __attribute__((noinline)) int free_not_small(shm_heap *handle, shm_ref ref,
                                                    struct mspan *span)
{
    if (load_relaxed(&span->large_slot) == SLOT_MANUAL && large_free(thread_cache(), span, ref))
        return 0;
    return free_slow(handle, ref);
}

static inline int free_anywhere(shm_heap *handle, shm_ref ref, struct mcache *cache)
{
    if (unlikely(ref >> PAGE_SHIFT >= cache->pages))
        return free_slow(handle, ref);

    struct mspan *span = &cache->spans[load_relaxed(&cache->page_map[ref >> PAGE_SHIFT])];
    uint64_t offset = ref - span->start;
    if (unlikely(offset >= span->limit))
        return free_not_small(handle, ref, span);

    uint64_t scaled = offset * span->div_magic;
    _Atomic uint8_t *slot = (_Atomic uint8_t *)(cache->base + span->slots + (scaled >> 32));
    /* The thread that allocated the object may have just written this cache line. */
    prefetch_for_write((const void *)slot);
    if (unlikely((uint32_t)scaled >= span->div_magic || load_once(uint8_t, slot) != SLOT_MANUAL))
        return free_slow(handle, ref);
    return free_small(cache, span, (struct shm_inline_slot){ref, slot});
}

int shm_free(shm_heap *heap, shm_ref ref)
{
    struct mcache *cache = thread_cache();
    if (unlikely(cache->fast.handle != heap))
        return free_slow(heap, ref);

    struct shm_inline_slot freed = {0};
    struct shm_inline_bin *bin = shm_inline_find(&cache->fast, ref, &freed);
    if (likely(bin && bin->top != bin->end))
        return shm_inline_push(bin, freed);
    if (bin && shm_inline_page_of(&cache->fast, ref)->will_rescan)
        return shm_inline_make_free(freed);
    return free_anywhere(heap, ref, cache);
}

int shm_flush(shm_heap *heap)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    mcache_flush(cache);
    return 0;
}

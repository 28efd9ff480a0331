/* Making, pinning and freeing the parts of a map.
 *
 * A part is allocated as a manual object is, but its slot byte is SLOT_MAP. Segments and nodes lie
 * in the scan classes, though nothing scans them. That keeps them out of the entries' spans, which
 * eviction can then empty. */
#include "map/parts.h"

#include "client/cache/large.h"
#include "client/cache/refill.h"
#include "client/cache/release.h"
#include "client/diagnose/debug.h"
#include "heap/span/mcentral.h"

bool part_find(const struct heap *heap, shm_ref ref, struct part_slot *slot)
{
    struct span_view *view = &slot->view;
    if (ref >> PAGE_SHIFT >= pagealloc_opened(&heap->objects) ||
        !mspan_snapshot(heap, load_acquire(&heap->page_map[ref >> PAGE_SHIFT]), view) ||
        view->kind == SPAN_REGION || ref - view->start >= view->nelems * view->elemsize)
        return false;
    uint64_t index = (ref - view->start) * span_class_info(view->span_class)->div_magic >> 32;
    slot->byte = &view->slots[index];
    return ref == view->start + index * view->elemsize &&
           slot_is_map_part(load_acquire(slot->byte)) && mspan_unchanged(view);
}

struct map_part part_read(const struct heap *heap, shm_ref ref)
{
    const struct map_part *part = (const void *)(heap->base + ref);
    return (struct map_part){
        .map = racy_load(&part->map),
        .path = racy_load(&part->path) % MAP_PATHS,
        .tag = racy_load(&part->tag) % (1U << MAP_TAG_BITS),
        .kind = racy_load(&part->kind),
        .flags = racy_load(&part->flags),
    };
}

/* ---- Making ---- */

static shm_ref make_live(struct mcache *cache, struct shm_inline_slot taken, struct map_part start)
{
    *(struct map_part *)(cache->base + taken.ref) = start;
    /* Commit point. If the process is killed after it, the audit frees the part. Pairs with the
     * acquire in part_find. */
    store_release(taken.slot, SLOT_MAP);
    return taken.ref;
}

/* The commit that links a part waits for its memory, so the next one's is fetched in good time. */
static void prefetch_next_slot(const struct mcache *cache, unsigned span_class)
{
    enum { MOST_BYTES = 4 * CACHE_LINE };
    const struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    const struct bin_spans *spans = &cache->bin_spans[span_class];
    uint32_t nelems = span_class_info(span_class)->nelems, skipped = 0;
    uint64_t free = bin->alloc_cache;
    if (!free && spans->current && spans->freeindex < nelems) {
        const char *slots = cache->base + cache->spans[spans->current].slots;
        free = slots_free_word((const void *)slots, spans->freeindex, nelems);
        skipped = SLOTS_PER_WORD;
    }
    if (bin->top != bin->bottom || !free)
        return;
    const char *next =
        cache->base + bin->first.ref + (skipped + (unsigned)__builtin_ctzll(free)) * bin->size;
    uint64_t bytes = min_u64(bin->size, MOST_BYTES);
    for (uint64_t offset = 0; offset < bytes; offset += CACHE_LINE)
        prefetch_for_write(next + offset);
    prefetch_for_write(next + bytes - 1);
}

static shm_ref make_small(struct mcache *cache, uint64_t size, struct map_part start)
{
    unsigned span_class =
        span_class_of(size_class_of(size), start.kind == MAP_ENTRY ? NOSCAN : SCAN);
    struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    if (shm_inline_is_empty(bin) && !mcache_refill(cache, span_class))
        return 0;
    struct shm_inline_slot taken = shm_inline_take(bin);
    if (unlikely(cache->debug))
        debug_open_slot(cache, taken.ref, bin->size);
    make_live(cache, taken, start);
    prefetch_next_slot(cache, span_class);
    mcache_end_refill(cache);
    return taken.ref;
}

static shm_ref make_large(struct mcache *cache, uint64_t size, struct map_part start)
{
    struct mspan *span = large_take(cache, size, 1, NOSCAN, ANY_CONTENTS);
    if (!span)
        return 0;
    store_relaxed(&span->site, 0); /* A cached span keeps its last label. */
    shm_ref ref = make_live(cache, (struct shm_inline_slot){span->start, &span->large_slot}, start);
    large_publish(span);
    return ref;
}

shm_ref part_make(struct map *map, uint64_t size, struct map_part start)
{
    shm_ref ref = 0;
    start.map = map->ref;
    if (map->cache)
        ref = size > MAX_SMALL_SIZE ? make_large(map->cache, size, start)
                                    : make_small(map->cache, size, start);
    if (!ref)
        map->wanted = size;
    return ref;
}

/* ---- Freeing ---- */

void part_prefetch(const struct heap *heap, shm_ref ref)
{
    if (ref >> PAGE_SHIFT >= pagealloc_opened(&heap->objects))
        return;
    uint32_t id = load_relaxed(&heap->page_map[ref >> PAGE_SHIFT]);
    const struct mspan *span = &heap->spans[id < heap_span_count(heap) ? id : 0];
    uint64_t index = (ref - racy_load(&span->start)) * racy_load(&span->div_magic) >> 32;
    __builtin_prefetch(heap->base + ref);
    prefetch_for_write(heap->base + min_u64(racy_load(&span->slots) + index, heap->bytes));
}

void part_free(struct map *map, shm_ref ref)
{
    struct mcache *cache = map->cache;
    struct part_slot slot;
    if (!part_find(map->heap, ref, &slot)) {
        heap_damaged(map->heap, "a map leads to something that is not part of one");
        return;
    }
    const struct span_view *view = &slot.view;
    if (cache && view->owner == cache->thread && view->kind == SPAN_SMALL && !cache->debug) {
        struct shm_inline_bin *bin = &cache->fast.bins[view->span_class];
        if (bin->top != bin->end) {
            shm_inline_push(bin, (struct shm_inline_slot){ref, slot.byte});
            return;
        }
    }
    /* Commit point. If the process is killed after it, the broker's sweep finds the free slot.
     * Pairs with the acquire in slots_free_word. */
    store_release(slot.byte, SLOT_FREE);
    if (view->kind == SPAN_LARGE) {
        if (!mcentral_tidy(map->heap, view))
            mspan_note_changed(map->heap, view->id);
    } else if (!load_relaxed(&view->span->announced)) {
        if (cache)
            mcache_announce(cache, view->span);
        else
            mcentral_announce(map->heap, view->id);
    }
}

void part_retire(struct map *map, shm_ref ref)
{
    struct heap *heap = map->heap;
    for (uint32_t slot = 0, count = heap_thread_count(heap); slot < count; slot++) {
        _Atomic uint64_t *word = heap_map_pin(heap, slot);
        for (uint64_t pin = atomic_load(word); pin_ref(pin) == ref && slot != map->thread;) {
            if (atomic_compare_exchange_strong(word, &pin, pin | MAP_PIN_RETIRED)) {
                /* The audit reads the pins one by one, and could miss both this thread's and the
                 * other's. */
                atomic_fetch_add(&heap->header->maps.parts_passed, 1);
                return;
            }
        }
    }
    part_free(map, ref);
}

/* ---- Pins ---- */

static void change_pin(struct map *map, uint64_t pin)
{
    _Atomic uint64_t *word = heap_map_pin(map->heap, map->thread);
    uint64_t seen = map->pin;
    while (unlikely(!atomic_compare_exchange_strong(word, &seen, pin))) {
        /* The part is this thread's to retire, and stays pinned meanwhile. It may be passed back.
         */
        atomic_store(word, map->pin);
        if (seen == (map->pin | MAP_PIN_RETIRED))
            part_retire(map, pin_ref(map->pin));
        seen = map->pin;
    }
    map->pin = pin;
}

void map_pin_part(struct map *map, shm_ref ref)
{
    if (pin_of(ref, map->own_path) != map->pin)
        change_pin(map, pin_of(ref, map->own_path));
}

void map_retire_pinned(struct map *map)
{
    store_release(heap_map_pin(map->heap, map->thread), map->pin | MAP_PIN_RETIRED);
}

void map_unpin(struct map *map)
{
    if (map->pin)
        change_pin(map, 0);
}

bool part_is_pinned(const struct map *map, shm_ref ref)
{
    const struct heap *heap = map->heap;
    for (uint32_t slot = 0, count = heap_thread_count(heap); slot < count; slot++)
        if (slot != map->thread && pin_ref(atomic_load(heap_map_pin(heap, slot))) == ref)
            return true;
    return false;
}

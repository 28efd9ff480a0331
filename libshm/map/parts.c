/* Making and freeing the parts of a map.
 *
 * A part is allocated as a manual object is, but its slot byte is SLOT_MAP. Segments and nodes lie
 * in the scan classes, though nothing scans them. That keeps them out of the entries' spans, which
 * eviction can then empty. */
#include "map/parts.h"

#include "client/cache/release.h"
#include "client/cache/take.h"
#include "heap/span/mcentral.h"

bool part_find(const struct heap *heap, shm_ref ref, struct part_slot *slot)
{
    struct span_view *view = &slot->view;
    uint32_t index;
    if (!mspan_at(heap, ref, view) || view->kind == SPAN_REGION || !slot_find(view, ref, &index))
        return false;
    slot->byte = &view->slots[index];
    return ref == slot_start(view, index) && slot_is_map_part(load_acquire(slot->byte)) &&
           mspan_unchanged(view);
}

struct map_part part_read(const struct heap *heap, shm_ref ref)
{
    const struct map_part *part = (const void *)(heap->base + ref);
    return (struct map_part){
        .map = racy_load(&part->map),
        .path = racy_load(&part->path) % MAP_PATHS,
        .fingerprint = racy_load(&part->fingerprint) % (1U << MAP_FINGERPRINT_BITS),
        .kind = racy_load(&part->kind),
        .flags = racy_load(&part->flags),
    };
}

/* ---- Making ---- */

/* The commit that links a part waits for its memory, so the next one's is fetched in good time. */
static void prefetch_next_slot(const struct mcache *cache, unsigned span_class)
{
    enum { MOST_BYTES = 4 * CACHE_LINE };
    const struct shm_inline_bin *bin = &cache->fast.bins[span_class];
    const struct bin_spans *spans = &cache->small.classes[span_class];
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

static ALWAYS_INLINE void make_live(struct mcache *cache, struct shm_inline_slot taken,
                                    struct mspan *large, unsigned span_class, void *start)
{
    *(struct map_part *)(cache->base + taken.ref) = *(const struct map_part *)start;
    /* Commit point. If the process is killed after it, the audit frees the part. Pairs with the
     * acquire in part_find. */
    store_release(taken.slot, SLOT_MAP);
    if (!large)
        prefetch_next_slot(cache, span_class);
}

shm_ref part_make(struct map *map, uint64_t size, struct map_part start)
{
    struct slot_request request = {.size = size, .align = 1, .others = NO_OTHER_CLASS};
    enum scanning scanning = start.kind == MAP_ENTRY ? NOSCAN : SCAN;
    shm_ref ref = 0;
    start.map = map->ref;
    if (map->cache)
        ref = mcache_take(map->cache, &request, FOR_PART, scanning, make_live, &start);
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
    fence_before_reuse(); /* This thread may be the next to use the slot, with no scan between. */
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
    if (view->kind == SPAN_SMALL && load_relaxed(&view->span->announced))
        return;
    if (view->kind == SPAN_SMALL && cache)
        mcache_announce(cache, view->span);
    else
        mcentral_note_free(map->heap, view);
}

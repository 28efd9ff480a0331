/* mstats. Reading a hole would make the heap grow, so only records that are in use are read. */
#include "heap/mstats.h"

#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/page/pagealloc.h"
#include "heap/reach/holds.h"
#include "heap/reach/roots.h"

enum { ROOT_COUNT_ATTEMPTS = 4 };

/* Eight slot bytes are counted at once, each in its own byte of a word. */
#define LOW_BITS ((uint64_t)0x0101010101010101)

static uint64_t bit_of_each(uint64_t word, unsigned mask)
{
    return word >> __builtin_ctz(mask) & LOW_BITS;
}

/* The sum must be under 256. */
static uint64_t sum_of_bytes(uint64_t word)
{
    return word * LOW_BITS >> 56;
}

struct slot_count {
    uint64_t manual, collected, channels;
    uint64_t tiny_blocks, tiny_objects, tiny_granules;
};

static void count_tiny_blocks(uint64_t word, struct slot_count *count)
{
    uint64_t ends = 0, granules = 0, in_use = 0;
    for (int granule = TINY_BLOCK / TINY_GRANULE - 1; granule >= 0; granule--) {
        uint64_t end = word >> (SLOT_TINY_SHIFT + granule) & LOW_BITS;
        in_use |= end; /* a granule is used if an object ends with it or after it */
        ends += end;
        granules += in_use;
    }
    count->tiny_blocks += sum_of_bytes(in_use);
    count->tiny_objects += sum_of_bytes(ends);
    count->tiny_granules += sum_of_bytes(granules);
}

static void count_word(uint64_t word, struct slot_count *count)
{
    uint64_t coloured = bit_of_each(word, SLOT_EVEN) | bit_of_each(word, SLOT_ODD);
    count->manual += sum_of_bytes(bit_of_each(word, SLOT_MANUAL) & ~coloured);
    count->channels += sum_of_bytes(bit_of_each(word, SLOT_CHANNEL) & coloured);
    /* The parts of a map end with it, and so count as collected. */
    count->collected +=
        sum_of_bytes((coloured | bit_of_each(word, SLOT_MAP)) & ~bit_of_each(word, SLOT_CHANNEL));
    if (word & SLOT_TINY * LOW_BITS)
        count_tiny_blocks(word & coloured * UINT8_MAX, count);
}

/* A small span's slot bytes are padded with zeroes to a multiple of SLOTS_PER_WORD. */
static struct slot_count count_slots(const struct span_view *view, bool has_maps)
{
    struct slot_count count = {0};
    if (view->kind == SPAN_LARGE) {
        count_word(load_relaxed(view->slots), &count);
    } else if (has_maps || load_relaxed(&view->span->has_collected)) {
        const uint64_t *words = (const void *)view->slots;
        for (uint32_t i = 0; i * sizeof *words < view->nelems; i++)
            count_word(racy_load(&words[i]), &count);
    } else {
        count.manual = view->nelems;
        for (uint32_t first = 0; first < view->nelems; first += SLOTS_PER_WORD)
            count.manual -= count_bits(slots_free_word(view->slots, first, view->nelems));
    }
    return count;
}

static void add_live(struct usage *usage, enum shm_lifetime lifetime, struct object_count count)
{
    usage->by_lifetime[lifetime].objects += count.objects;
    usage->by_lifetime[lifetime].bytes += count.bytes;
    usage->live.objects += count.objects;
    usage->live.bytes += count.bytes;
}

static void measure_slots(const struct heap *heap, const struct span_view *view,
                          struct usage *usage)
{
    struct slot_count count = count_slots(view, load_relaxed(&heap->header->maps.in_use));
    uint64_t size = view->elemsize;
    uint64_t whole = count.collected - min_u64(count.tiny_blocks, count.collected);
    add_live(usage, SHM_LIFETIME_MANUAL, (struct object_count){count.manual, count.manual * size});
    add_live(usage, SHM_LIFETIME_CHANNEL,
             (struct object_count){count.channels, count.channels * size});
    add_live(usage, SHM_LIFETIME_COLLECTED,
             (struct object_count){whole + count.tiny_objects,
                                   whole * size + count.tiny_granules * TINY_GRANULE});

    uint64_t used = min_u64(count.manual + count.channels + count.collected, view->nelems);
    uint64_t free_bytes = (view->nelems - used) * size;
    *(view->owner ? &usage->cached_bytes : &usage->vacant_bytes) = free_bytes;
    usage->tail_bytes =
        usage->span_bytes - min_u64(usage->live.bytes + free_bytes, usage->span_bytes);
}

static void measure_region(const struct span_view *view, struct usage *usage)
{
    const _Atomic uint64_t *starts = (const void *)view->slots;
    struct object_count count = {0,
                                 min_u64(load_acquire(&view->span->region_used), view->elemsize)};
    uint32_t bits = (uint32_t)min_u64(count.bytes / REGION_ALIGN, REGION_BITMAP_BYTES * 8);
    for (uint32_t bit = 0; bit < bits; bit += 64)
        count.objects += count_bits(load_relaxed(&starts[bit / 64]) & slots_word_mask(bit, bits));
    add_live(usage, SHM_LIFETIME_REGION, count);
    *(view->owner ? &usage->cached_bytes : &usage->vacant_bytes) = usage->span_bytes - count.bytes;
}

enum which_spans { ALL_SPANS, OWNED_SPANS };

static void each_span(const struct heap *heap, enum which_spans which, span_visitor visit,
                      void *context)
{
    /* Every span record that was ever used has a nonzero start. Stopping at the first without one
     * keeps a damaged count from leading the walk through holes. */
    uint32_t count = heap_span_count(heap);
    for (uint32_t id = 1; id < count && load_relaxed(&heap->spans[id].home) != 0; id++) {
        struct span_view view;
        if (!mspan_snapshot(heap, id, &view) || (which == OWNED_SPANS && view.owner == 0))
            continue;
        struct usage usage = {.spans = 1, .span_bytes = view.npages * PAGE_BYTES};
        if (view.kind == SPAN_REGION)
            measure_region(&view, &usage);
        else
            measure_slots(heap, &view, &usage);
        if (mspan_unchanged(&view))
            visit(&view, &usage, context);
    }
}

void mstats_each_span(const struct heap *heap, span_visitor visit, void *context)
{
    each_span(heap, ALL_SPANS, visit, context);
}

void usage_add(struct usage *sum, const struct usage *part)
{
    sum->spans += part->spans;
    sum->span_bytes += part->span_bytes;
    sum->cached_bytes += part->cached_bytes;
    sum->vacant_bytes += part->vacant_bytes;
    sum->tail_bytes += part->tail_bytes;
    for (enum shm_lifetime lifetime = SHM_LIFETIME_MANUAL; lifetime <= SHM_LIFETIME_REGION;
         lifetime++)
        add_live(sum, lifetime, part->by_lifetime[lifetime]);
}

struct page_count mstats_count_arena(const struct pagealloc *space, uint32_t page)
{
    const struct heap_arena *arena = pagealloc_arena(space, page);
    uint32_t once_used = min_u32(load_relaxed(&arena->zeroed_base), ARENA_PAGES);
    struct page_count count = {0};
    for (uint32_t bit = 0; bit < once_used; bit += 64) {
        uint64_t within = slots_word_mask(bit, once_used);
        uint64_t free = ~racy_load(&arena->taken[bit / 64]) & within;
        uint64_t dirty = racy_load(&arena->dirty[bit / 64]) & within;
        count.taken += count_bits(dirty & ~free);
        count.idle += count_bits(free & dirty);
        count.returned += count_bits(free & ~dirty);
    }
    if (page == 0) /* the pages before the space's first read as free, but were never in use */
        count.returned -= min_u32(space->first, (uint32_t)count.returned);
    return count;
}

static void count_free_pages(const struct pagealloc *space, struct mstats *stats)
{
    for (uint32_t page = 0, end = pagealloc_opened(space); page < end; page += ARENA_PAGES) {
        struct page_count count = mstats_count_arena(space, page);
        stats->idle_bytes += count.idle * PAGE_BYTES;
        stats->summary.returned_bytes += count.returned * PAGE_BYTES;
    }
}

/* Arenas that are not yet open continue the last run. */
static uint64_t longest_free_run(const struct pagealloc *space)
{
    uint32_t opened = max_u32(pagealloc_opened(space), space->first);
    uint64_t longest = 0, run = 0;
    for (uint32_t page = space->first; page < opened; page += CHUNK_PAGES) {
        struct summary chunk = summary_unpack(
            load_relaxed(&pagealloc_arena(space, page)->summaries[chunk_in_arena(page)]),
            CHUNK_PAGES);
        longest = max_u64(longest, max_u64(run + chunk.start, chunk.max));
        run = chunk.end == CHUNK_PAGES ? run + CHUNK_PAGES : chunk.end;
    }
    return max_u64(longest, run + space->end - opened);
}

static uint64_t record_bytes(const struct heap *heap)
{
    uint32_t pages = 0;
    for (unsigned shard = 0; shard < MHEAP_SHARDS; shard++)
        pages += racy_load(&heap->header->shards[shard].record_pages);
    return (int32_t)pages < 0 ? 0 : pages * PAGE_BYTES;
}

/* With too few pages for a large object, a small one needs a vacant slot, or a new span and perhaps
 * a page for its slot bytes. */
static uint64_t largest_fit(const struct mstats *stats, uint64_t pages)
{
    if (pages * PAGE_BYTES > MAX_SMALL_SIZE)
        return pages * PAGE_BYTES;
    unsigned size_class = SIZE_CLASSES - 1;
    while (size_class > 0 && stats->classes[size_class].vacant_bytes == 0 &&
           size_classes[size_class].npages >= pages)
        size_class--;
    return size_classes[size_class].size;
}

static void count_root(const struct root_copy *root, void *count)
{
    *(uint64_t *)count += !root->expired;
}

static uint64_t count_roots(const struct heap *heap)
{
    uint64_t count = 0;
    for (int attempt = 0; attempt < ROOT_COUNT_ATTEMPTS; attempt++) {
        count = 0;
        if (roots_each(heap, count_root, &count))
            break;
    }
    return count;
}

/* Without a descriptor to ask, every dirty page is taken to be resident. */
static uint64_t resident_bytes(struct heap *heap, uint64_t idle_bytes)
{
    uint64_t resident = mem_resident_bytes(heap_fd(heap));
    return resident == UINT64_MAX ? heap_bytes_in_use(heap) + idle_bytes : resident;
}

static void count_events(const struct heap *heap, struct shm_stats *summary)
{
    const struct counters *counters = &heap->header->counters;
    uint64_t state = load_relaxed(&heap->header->gc.state);
    summary->bad_frees = load_relaxed(&counters->bad_frees);
    summary->collections = gc_cycles_completed(state);
    summary->recoveries = load_relaxed(&counters->lock_takeovers) +
                          load_relaxed(&counters->clients_reaped) +
                          max_u64(load_relaxed(&counters->broker_starts), 1) - 1;
}

static void add_to_class(const struct span_view *view, const struct usage *usage, void *context)
{
    struct mstats *stats = context;
    usage_add(view->kind == SPAN_REGION ? &stats->regions : &stats->classes[view->span_class >> 1],
              usage);
}

static uint64_t less_or_zero(uint64_t whole, uint64_t part)
{
    return whole - min_u64(part, whole);
}

void mstats_gather(struct heap *heap, struct mstats *stats)
{
    struct shm_stats *summary = &stats->summary;
    *stats = (struct mstats){0};
    mstats_each_span(heap, add_to_class, stats);
    stats->total = stats->regions;
    for (unsigned size_class = 0; size_class < SIZE_CLASSES; size_class++)
        usage_add(&stats->total, &stats->classes[size_class]);
    count_free_pages(&heap->objects, stats);
    count_free_pages(&heap->records, stats);
    count_events(heap, summary);

    uint64_t limit = load_relaxed(&heap->header->mheap.limit);
    uint64_t room = less_or_zero(limit, heap_bytes_in_use(heap)) / PAGE_BYTES;
    stats->largest_fit_bytes = largest_fit(stats, min_u64(room, longest_free_run(&heap->objects)));
    stats->record_bytes = record_bytes(heap);

    summary->limit_bytes = limit;
    summary->resident_bytes = resident_bytes(heap, stats->idle_bytes);
    summary->live_bytes = stats->total.live.bytes;
    summary->live_objects = stats->total.live.objects;
    summary->cached_bytes = stats->total.cached_bytes;
    summary->overhead_bytes = stats->record_bytes + stats->total.tail_bytes;
    summary->span_bytes = stats->total.span_bytes;
    summary->free_bytes =
        less_or_zero(limit, summary->live_bytes + summary->cached_bytes + summary->overhead_bytes);
    summary->roots = count_roots(heap);
    for (uint32_t slot = BROKER_SLOT + 1, end = heap_client_count(heap); slot < end; slot++)
        summary->clients += client_in_slot(heap, slot) != 0;
}

/* ---- Per client ---- */

struct client_census {
    const struct heap *heap;
    struct client_stats *clients;
};

static struct client_stats *stats_of_client(const struct client_census *census, uint32_t id)
{
    bool known = id != 0 && id % CLIENT_SLOTS < heap_client_count(census->heap) &&
                 client_is_attached(census->heap, id);
    return known ? &census->clients[id % CLIENT_SLOTS] : NULL;
}

static struct client_stats *stats_of_thread(const struct client_census *census, uint32_t thread)
{
    if (thread == 0 || thread >= heap_thread_count(census->heap))
        return NULL;
    return stats_of_client(census, load_relaxed(&census->heap->threads[thread].client));
}

static void add_to_owner(const struct span_view *view, const struct usage *usage, void *census)
{
    struct client_stats *client = view->kind == SPAN_REGION
                                      ? stats_of_client(census, view->owner)
                                      : stats_of_thread(census, view->owner & ~OWNER_IDLE);
    if (client)
        usage_add(&client->owned, usage);
}

static void count_holds(uint32_t id, const _Atomic uint64_t *cells, uint32_t count, void *census)
{
    struct client_stats *client = stats_of_client(census, id);
    for (uint32_t i = 0; client && i < count; i++)
        client->holds += load_relaxed(&cells[i]) != 0;
}

void mstats_gather_clients(const struct heap *heap, struct client_stats clients[CLIENT_SLOTS])
{
    struct client_census census = {heap, clients};
    each_span(heap, OWNED_SPANS, add_to_owner, &census);
    holds_each(heap, count_holds, &census);
    for (uint32_t thread = 1, end = heap_thread_count(heap); thread < end; thread++) {
        struct client_stats *client = stats_of_thread(&census, thread);
        if (!client)
            continue;
        client->threads++;
        client->waiting_threads += load_relaxed(&heap->threads[thread].ticket) != 0;
        client->budget_bytes += load_relaxed(&heap->threads[thread].budget) * PAGE_BYTES;
    }
}

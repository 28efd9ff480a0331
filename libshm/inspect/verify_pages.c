/* Checks of the two page spaces: their bitmaps, summaries and counts, and that no page is lost.
 * The owners of pages check for themselves that they share none. */
#include "heap/clients.h"
#include "heap/pagealloc.h"
#include "inspect/examine.h"

static const char *name_of(const struct verifier *verifier, const struct pagealloc *space)
{
    return space == &verifier->heap->objects ? "object" : "record";
}

static bool is_being_scavenged(const struct verifier *verifier, const struct pagealloc *space,
                               uint32_t page)
{
    const struct mheap *mheap = &verifier->heap->header->mheap;
    return (pagealloc_offset(space, page) - mheap->scavenging_offset) / PAGE_BYTES <
           min_u64(mheap->scavenging_pages, CHUNK_PAGES);
}

bool check_run_is_taken(struct verifier *verifier, const struct pagealloc *space, uint32_t first,
                        uint32_t count, const char *owner, uint32_t number)
{
    if ((uint64_t)first + count > pagealloc_opened(space))
        return fault(verifier, "%s %u: its pages run past the open arenas", owner, number);
    for (uint32_t page = first; page < first + count; page++) {
        if (mirror_page_is_free(&verifier->mirror, space, page))
            return fault(verifier, "%s %u: its page %u is marked free", owner, number, page);
        if (is_being_scavenged(verifier, space, page))
            return fault(verifier, "%s %u: the scavenger has its page %u", owner, number, page);
    }
    return true;
}

static bool check_scavenger(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    struct heap *heap = verifier->heap;
    uint64_t offset = heap->header->mheap.scavenging_offset;
    uint64_t count = heap->header->mheap.scavenging_pages;
    uint32_t first = 0;
    if (count == 0)
        return true;
    const struct pagealloc *space = pagealloc_locate(heap, offset, count, &first);
    if (!space || count > CHUNK_PAGES || first + count > pagealloc_opened(space))
        return fault(verifier,
                     "scavenger: its run of %" PRIu64 " pages at %#" PRIx64 " is impossible", count,
                     offset);
    for (uint32_t page = first; page < first + count; page++)
        if (mirror_page_is_free(&verifier->mirror, space, page))
            return fault(verifier, "scavenger: page %u of its run is marked free", page);
    uint32_t broker = LOOK(verifier, &heap->clients[BROKER_SLOT])->id & ~CLIENT_ATTACHED;
    if (verifier->strict && client_is_gone(verifier, broker))
        return fault(verifier, "scavenger: a broker that is gone has left %" PRIu64 " pages taken",
                     count);
    return true;
}

/* ---- Bitmaps and summaries ---- */

static bool check_opened(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    const struct pagealloc *space = verifier->space;
    uint32_t opened = space->shared->opened;
    return opened == space->end || (opened < space->end && opened % ARENA_PAGES == 0) ||
           fault(verifier, "header: %u %s pages are open, which is no whole number of arenas",
                 opened, name_of(verifier, space));
}

/* The verifier computes summaries with code of its own, so that a bug in the page allocator's code
 * would show. */
struct measure {
    struct summary summary;
    uint32_t pages;
};

static void extend(struct measure *whole, struct summary part, uint32_t pages)
{
    struct summary *summary = &whole->summary;
    if (summary->start == whole->pages)
        summary->start += part.start;
    summary->max = max_u32(summary->max, max_u32(summary->end + part.start, part.max));
    summary->end = part.end == pages ? summary->end + pages : part.end;
    whole->pages += pages;
}

static struct summary measure_chunk(const uint64_t *free)
{
    struct measure chunk = {0};
    for (uint32_t page = 0; page < CHUNK_PAGES;) {
        uint64_t word = free[page / 64];
        uint32_t step = word == 0 || word == UINT64_MAX ? 64 : 1;
        uint32_t run = word >> page % 64 & 1 ? step : 0;
        extend(&chunk, (struct summary){run, run, run}, step);
        page += step;
    }
    return chunk.summary;
}

static bool check_summary(struct verifier *verifier, const char *level, uint64_t number,
                          const struct summary *stored, struct summary real)
{
    LOOK(verifier, stored);
    if (stored->start == real.start && stored->max == real.max && stored->end == real.end)
        return true;
    return fault(verifier,
                 "%s %s %" PRIu64 ": its summary says %u, %u, %u and its free runs are %u, %u, %u",
                 name_of(verifier, verifier->space), level, number, stored->start, stored->max,
                 stored->end, real.start, real.max, real.end);
}

static bool check_page_bits(struct verifier *verifier, const struct heap_arena *arena,
                            uint32_t page)
{
    const struct pagealloc *space = verifier->space;
    uint32_t within = page % ARENA_PAGES;
    bool free = arena->free[within / 64] >> page % 64 & 1;
    bool dirty = arena->dirty[within / 64] >> page % 64 & 1;
    bool usable = page >= space->first && page < space->end;
    const char *what = NULL;
    if (!usable && (free || dirty))
        what = "it is outside the space, but is marked free or dirty";
    else if (usable && !free && !dirty && !is_being_scavenged(verifier, space, page))
        what = "it is taken, but its dirty bit is clear";
    else if (dirty && within >= arena->zeroed_base)
        what = "it is dirty, but lies past its arena's zeroed_base";
    return !what || fault(verifier, "%s page %u: %s", name_of(verifier, space), page, what);
}

static bool check_arena(struct verifier *verifier, uint64_t number)
{
    const struct pagealloc *space = verifier->space;
    uint32_t first = (uint32_t)number * ARENA_PAGES;
    if (first >= pagealloc_opened(space))
        return true;
    const struct heap_arena *arena = LOOK(verifier, &space->arenas[number]);
    if (arena->zeroed_base > ARENA_PAGES)
        return fault(verifier, "%s arena %" PRIu64 ": its zeroed_base, %u, is past its end",
                     name_of(verifier, space), number, arena->zeroed_base);
    for (uint32_t page = first; page < first + ARENA_PAGES; page++)
        if (!check_page_bits(verifier, arena, page))
            return false;

    struct measure whole = {0};
    for (uint32_t chunk = 0; chunk < ARENA_CHUNKS; chunk++) {
        struct summary real = measure_chunk(&arena->free[chunk * CHUNK_PAGES / 64]);
        if (!check_summary(verifier, "chunk", number * ARENA_CHUNKS + chunk, &arena->chunks[chunk],
                           real))
            return false;
        extend(&whole, real, CHUNK_PAGES);
    }
    return check_summary(verifier, "arena", number, &space->arena_summaries[number], whole.summary);
}

static bool check_group(struct verifier *verifier, uint64_t number)
{
    const struct pagealloc *space = verifier->space;
    struct measure whole = {0};
    for (uint64_t arena = number * GROUP_ARENAS; arena < (number + 1) * GROUP_ARENAS; arena++) {
        const struct summary *part = LOOK(verifier, &space->arena_summaries[arena]);
        if (arena * ARENA_PAGES >= pagealloc_opened(space) &&
            !check_summary(verifier, "arena", arena, part, (struct summary){0}))
            return false;
        extend(&whole, *part, ARENA_PAGES);
    }
    return check_summary(verifier, "arena group", number, &space->group_summaries[number],
                         whole.summary);
}

static bool check_in_use(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    const struct pagealloc *space = verifier->space;
    const struct mheap *mheap = &verifier->heap->header->mheap;
    uint32_t opened = pagealloc_opened(space);
    int64_t taken = max_u32(opened, space->first) - space->first;
    for (uint32_t page = 0; page < opened; page += ARENA_PAGES) {
        const struct heap_arena *arena = LOOK(verifier, pagealloc_arena(space, page));
        for (unsigned word = 0; word < ARENA_PAGES / 64; word++)
            taken -= __builtin_popcountll(arena->free[word]);
    }
    if ((mheap->scavenging_offset - space->offset) / PAGE_BYTES < space->end)
        taken -= (int64_t)min_u64(mheap->scavenging_pages, CHUNK_PAGES);
    uint32_t counted = space->shared->in_use;
    return counted == taken ||
           fault(verifier, "header: %u %s pages are counted as in use, and %" PRId64 " are taken",
                 counted, name_of(verifier, space), taken);
}

/* ---- Lost pages ---- */

/* True if a page must belong to a span or a record. A page that is taken but not dirty is left out,
 * since check_page_bits reports it. */
static bool needs_owner(struct verifier *verifier, uint32_t page)
{
    const struct pagealloc *space = verifier->space;
    return page < pagealloc_opened(space) && !mirror_page_is_free(&verifier->mirror, space, page) &&
           mirror_page_is_dirty(&verifier->mirror, space, page) &&
           !is_being_scavenged(verifier, space, page);
}

/* How many pages belong to whatever begins at this one; 0 if nothing does. */
static uint32_t run_at(struct verifier *verifier, uint32_t page)
{
    struct span_view view;
    if (verifier->space == &verifier->heap->objects)
        return mirror_span_at(&verifier->mirror, page, &view) ? view.npages : 0;
    const struct record_page *descriptor = LOOK(verifier, &verifier->heap->record_pages[page]);
    return descriptor->kind == RECORD_ROOT_TABLE ? descriptor->pages
                                                 : descriptor->kind != RECORD_NONE;
}

static bool check_page_has_owner(struct verifier *verifier, uint64_t item)
{
    const struct pagealloc *space = verifier->space;
    uint32_t page = (uint32_t)item;
    verifier->next_page = page + 1;
    if (!needs_owner(verifier, page))
        return true;

    uint32_t first = page, length;
    while (!(length = run_at(verifier, first)) && first > space->first &&
           needs_owner(verifier, first - 1))
        first--;
    if (page - first < length) {
        verifier->next_page = (uint32_t)min_u64((uint64_t)first + length, space->end);
        return true;
    }
    while (needs_owner(verifier, verifier->next_page) && !run_at(verifier, verifier->next_page))
        verifier->next_page++;
    return fault(verifier, "%s pages %u to %u: they are lost: taken, and part of nothing",
                 name_of(verifier, space), page, verifier->next_page - 1);
}

static void verify_space(struct verifier *verifier, const struct pagealloc *space)
{
    verifier->space = space;
    examine(verifier, check_opened, 0);
    uint32_t opened = pagealloc_opened(space);
    for (uint32_t page = 0; page < opened; page += ARENA_PAGES)
        examine(verifier, check_arena, page / ARENA_PAGES);
    for (uint32_t page = 0; page < opened; page += GROUP_PAGES)
        examine(verifier, check_group, page / GROUP_PAGES);
    examine(verifier, check_in_use, 0);

    if (opened > 0)
        LOOK(verifier, pagealloc_arena(space, opened - 1));
    uint32_t end = pagealloc_high_water(space);
    for (uint32_t page = space->first; page < end && !verifier_has_had_enough(verifier);
         page = verifier->next_page)
        examine(verifier, check_page_has_owner, page);
}

void verify_pages(struct verifier *verifier)
{
    examine(verifier, check_scavenger, 0);
    verify_space(verifier, &verifier->heap->objects);
    verify_space(verifier, &verifier->heap->records);
}

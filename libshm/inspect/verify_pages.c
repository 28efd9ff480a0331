/* Checks of the two page spaces: their bitmaps, summaries and counts, and that no page is lost.
 * The owners of pages check for themselves that they share none. */
#include "heap/page/pagealloc.h"
#include "inspect/examine.h"

bool check_run_is_taken(struct verifier *verifier, const struct pagealloc *space, uint32_t first,
                        uint32_t count, const char *owner, uint32_t number)
{
    if ((uint64_t)first + count > pagealloc_opened(space))
        return fault(verifier, "%s %u: its pages run past the open arenas", owner, number);
    for (uint32_t page = first; page < first + count; page++) {
        if (mirror_page_is_free(&verifier->mirror, space, page))
            return fault(verifier, "%s %u: its page %u is marked free", owner, number, page);
    }
    return true;
}

/* ---- Bitmaps and summaries ---- */

static bool check_opened(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    const struct pagealloc *space = verifier->space;
    uint32_t opened = *space->opened;
    return opened == space->end || (opened < space->end && opened % ARENA_PAGES == 0) ||
           fault(verifier, "header: %u %s pages are open, which is no whole number of arenas",
                 opened, space_name(space));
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

static struct summary measure_chunk(const uint64_t *taken)
{
    struct measure chunk = {0};
    for (uint32_t page = 0; page < CHUNK_PAGES;) {
        uint64_t word = ~taken[page / 64];
        uint32_t step = word == 0 || word == UINT64_MAX ? 64 : 1;
        uint32_t run = word >> page % 64 & 1 ? step : 0;
        extend(&chunk, (struct summary){run, run, run}, step);
        page += step;
    }
    return chunk.summary;
}

/* The stored summary of a range of `pages`. A run that is impossible comes out longer than that. */
static struct summary stored_summary(struct verifier *verifier, const _Atomic uint64_t *place,
                                     uint32_t pages)
{
    const uint64_t mask = ((uint64_t)1 << SUMMARY_BITS) - 1;
    uint64_t word = *LOOK(verifier, place);
    return (struct summary){pages - (uint32_t)(word & mask),
                            pages - (uint32_t)(word >> SUMMARY_BITS & mask),
                            pages - (uint32_t)(word >> 2 * SUMMARY_BITS)};
}

/* Summaries lag only behind a change that is still in an undo log, and the mirror's rollback of
 * that change has recomputed them. */
static bool check_summary(struct verifier *verifier, const char *level, uint64_t number,
                          const _Atomic uint64_t *place, struct measure range)
{
    struct summary stored = stored_summary(verifier, place, range.pages), real = range.summary;
    if (stored.start == real.start && stored.max == real.max && stored.end == real.end)
        return true;
    return fault(verifier,
                 "%s %s %" PRIu64 ": its summary says %u, %u, %u and its free runs are %u, %u, %u",
                 space_name(verifier->space), level, number, stored.start, stored.max, stored.end,
                 real.start, real.max, real.end);
}

static bool check_page_bits(struct verifier *verifier, const struct heap_arena *arena,
                            uint32_t page)
{
    const struct pagealloc *space = verifier->space;
    uint32_t within = page % ARENA_PAGES;
    bool taken = arena->taken[within / 64] >> page % 64 & 1;
    bool dirty = arena->dirty[within / 64] >> page % 64 & 1;
    bool usable = page >= space->first && page < space->end;
    const char *what = NULL;
    if (!usable && (taken || dirty))
        what = "it is outside the space, but is marked taken or dirty";
    else if (taken && !dirty)
        what = "it is taken, but its dirty bit is clear";
    else if (dirty && within >= arena->zeroed_base)
        what = "it is dirty, but lies past its arena's zeroed_base";
    return !what || fault(verifier, "%s page %u: %s", space_name(space), page, what);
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
                     space_name(space), number, arena->zeroed_base);
    for (uint32_t page = first; page < first + ARENA_PAGES; page++)
        if (!check_page_bits(verifier, arena, page))
            return false;

    struct measure whole = {0};
    for (uint32_t chunk = 0; chunk < ARENA_CHUNKS; chunk++) {
        struct summary real = measure_chunk(&arena->taken[chunk * CHUNK_PAGES / 64]);
        if (!check_summary(verifier, "chunk", number * ARENA_CHUNKS + chunk,
                           &arena->summaries[chunk], (struct measure){real, CHUNK_PAGES}))
            return false;
        extend(&whole, real, CHUNK_PAGES);
    }
    return check_summary(verifier, "arena", number, &space->arena_summaries[number], whole);
}

static bool check_group(struct verifier *verifier, uint64_t number)
{
    const struct pagealloc *space = verifier->space;
    struct measure whole = {0};
    for (uint64_t arena = number * GROUP_ARENAS; arena < (number + 1) * GROUP_ARENAS; arena++) {
        const struct measure unopened = {{ARENA_PAGES, ARENA_PAGES, ARENA_PAGES}, ARENA_PAGES};
        const _Atomic uint64_t *part = &space->arena_summaries[arena];
        if (arena * ARENA_PAGES >= pagealloc_opened(space) &&
            !check_summary(verifier, "arena", arena, part, unopened))
            return false;
        extend(&whole, stored_summary(verifier, part, ARENA_PAGES), ARENA_PAGES);
    }
    return check_summary(verifier, "arena group", number, &space->group_summaries[number], whole);
}

/* What the shards together have counted for the space. One shard's count means nothing alone. */
static uint32_t counted_in_use(const struct verifier *verifier)
{
    const struct heap_header *header = verifier->heap->header;
    uint32_t all = 0, records = 0;
    for (unsigned shard = 0; shard < MHEAP_SHARDS; shard++) {
        all += header->mheap.in_use[shard];
        records += header->shards[shard].record_pages;
    }
    return verifier->space->id == SPACE_RECORDS ? records : all - records;
}

static bool check_in_use(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    const struct pagealloc *space = verifier->space;
    uint32_t taken = 0, counted = counted_in_use(verifier);
    for (uint32_t page = 0; page < pagealloc_opened(space); page += ARENA_PAGES) {
        const struct heap_arena *arena = LOOK(verifier, pagealloc_arena(space, page));
        for (unsigned word = 0; word < ARENA_PAGES / 64; word++)
            taken += count_bits(arena->taken[word]);
    }
    return counted == taken ||
           fault(verifier, "header: %u %s pages are counted as in use, and %u are taken", counted,
                 space_name(space), taken);
}

/* ---- Lost pages ---- */

/* True if a page must belong to a span or a record. A page that is taken but not dirty is left out,
 * since check_page_bits reports it. */
static bool needs_owner(struct verifier *verifier, uint32_t page)
{
    const struct pagealloc *space = verifier->space;
    return page < pagealloc_opened(space) && !mirror_page_is_free(&verifier->mirror, space, page) &&
           mirror_page_is_dirty(&verifier->mirror, space, page);
}

/* How many pages belong to whatever begins at this one; 0 if nothing does. */
static uint32_t run_at(struct verifier *verifier, uint32_t page)
{
    struct span_view view;
    if (verifier->space == &verifier->heap->objects)
        return mirror_span_at(&verifier->mirror, page, &view) ? view.npages : 0;
    const struct record_page *descriptor = LOOK(verifier, &verifier->heap->record_pages[page]);
    return descriptor->kind == RECORD_CELLS ? descriptor->pages : descriptor->kind != RECORD_NONE;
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
                 space_name(space), page, verifier->next_page - 1);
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
    verify_space(verifier, &verifier->heap->objects);
    verify_space(verifier, &verifier->heap->records);
}

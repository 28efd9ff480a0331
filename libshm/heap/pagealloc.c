/* The page allocator. */
#include "heap/pagealloc.h"

enum { WORD_BITS = 64, CHUNK_WORDS = CHUNK_PAGES / WORD_BITS };

enum bitmap { FREE, DIRTY };

#define ALL_SET UINT64_MAX
#define ALL_CLEAR ((uint64_t)0)

static uint64_t *word_of(const struct pagealloc *space, enum bitmap bitmap, uint32_t page)
{
    struct heap_arena *arena = pagealloc_arena(space, page);
    return (bitmap == FREE ? arena->free : arena->dirty) + page % ARENA_PAGES / WORD_BITS;
}

static uint32_t next_multiple(uint32_t page, uint32_t unit)
{
    return page - page % unit + unit;
}

/* The bits of [page, end) that lie in the word of `page`. */
static uint64_t mask_of(uint32_t page, uint32_t end)
{
    uint32_t bits = min_u32(end - page, WORD_BITS);
    return ALL_SET >> (WORD_BITS - bits) << page % WORD_BITS;
}

static void fill(struct pagealloc *space, enum bitmap bitmap, uint32_t page, uint32_t count,
                 uint64_t pattern)
{
    for (uint32_t end = page + count; page < end; page = next_multiple(page, WORD_BITS)) {
        uint64_t *word = word_of(space, bitmap, page);
        uint64_t mask = mask_of(page, end);
        racy_store(word, (*word & ~mask) | (pattern & mask));
    }
}

static bool matches(const struct pagealloc *space, enum bitmap bitmap, uint32_t page,
                    uint32_t count, uint64_t pattern)
{
    for (uint32_t end = page + count; page < end; page = next_multiple(page, WORD_BITS))
        if ((*word_of(space, bitmap, page) ^ pattern) & mask_of(page, end))
            return false;
    return true;
}

/* The first bit of a chunk, from `bit` on, that differs from the pattern; else CHUNK_PAGES. */
static uint32_t skip(const uint64_t *words, uint32_t bit, uint64_t pattern)
{
    for (; bit < CHUNK_PAGES; bit = next_multiple(bit, WORD_BITS)) {
        uint64_t others = (words[bit / WORD_BITS] ^ pattern) >> bit % WORD_BITS;
        if (others)
            return bit + (uint32_t)__builtin_ctzll(others);
    }
    return CHUNK_PAGES;
}

/* Moves *bit to the chunk's next run of set bits and returns its length; 0 if there is none. */
static uint32_t next_run(const uint64_t *words, uint32_t *bit)
{
    *bit = skip(words, *bit, ALL_CLEAR);
    return skip(words, *bit, ALL_SET) - *bit;
}

static struct summary summarize_chunk(const uint64_t *words)
{
    struct summary summary = {0};
    for (uint32_t bit = 0, length; (length = next_run(words, &bit)) > 0; bit += length) {
        summary.max = max_u32(summary.max, length);
        if (bit == 0)
            summary.start = length;
        if (bit + length == CHUNK_PAGES)
            summary.end = length;
    }
    return summary;
}

static struct summary merge(const struct summary *parts, uint32_t count, uint32_t part_pages)
{
    struct summary whole = parts[0];
    for (uint32_t i = 1; i < count; i++) {
        if (whole.start == i * part_pages)
            whole.start += parts[i].start;
        whole.max = max_u32(max_u32(whole.max, parts[i].max), whole.end + parts[i].start);
        whole.end = parts[i].end == part_pages ? whole.end + part_pages : parts[i].end;
    }
    return whole;
}

static void summarize(struct pagealloc *space, uint32_t page, uint32_t count)
{
    uint32_t last = page + count - 1;
    for (uint32_t chunk = page / CHUNK_PAGES; chunk <= last / CHUNK_PAGES; chunk++)
        space->arenas[chunk / ARENA_CHUNKS].chunks[chunk % ARENA_CHUNKS] =
            summarize_chunk(word_of(space, FREE, chunk * CHUNK_PAGES));
    for (uint32_t arena = page / ARENA_PAGES; arena <= last / ARENA_PAGES; arena++)
        space->arena_summaries[arena] =
            merge(space->arenas[arena].chunks, ARENA_CHUNKS, CHUNK_PAGES);

    /* Arenas that are not open have no free page. Merging the first of them gives the same summary
     * as merging them all. */
    uint32_t arenas = max_u32(pagealloc_opened(space), last) / ARENA_PAGES + 2;
    for (uint32_t group = page / GROUP_PAGES; group <= last / GROUP_PAGES; group++) {
        uint32_t first = group * GROUP_ARENAS;
        space->group_summaries[group] = merge(&space->arena_summaries[first],
                                              min_u32(arenas - first, GROUP_ARENAS), ARENA_PAGES);
    }
}

enum search { NOT_FOUND, STARTS_HERE, LIES_WITHIN };

/* Searches `count` adjacent ranges, the first of which begins at *page, for `wanted` free pages.
 * With STARTS_HERE, *page is the start of the run. With LIES_WITHIN, it is the start of the range
 * that contains the run. */
static enum search search(const struct summary *parts, uint32_t count, uint32_t part_pages,
                          uint32_t wanted, uint32_t *page)
{
    uint32_t run = 0;
    for (uint32_t i = 0; i < count; i++, *page += part_pages) {
        if (run + parts[i].start >= wanted) {
            *page -= run;
            return STARTS_HERE;
        }
        if (parts[i].max >= wanted)
            return LIES_WITHIN;
        run = parts[i].end == part_pages ? run + part_pages : parts[i].end;
    }
    return NOT_FOUND;
}

uint32_t pagealloc_find(const struct pagealloc *space, uint32_t count)
{
    uint32_t opened = pagealloc_opened(space);
    uint32_t groups = (opened + GROUP_PAGES - 1) / GROUP_PAGES;
    uint32_t page = 0;

    enum search found = search(space->group_summaries, groups, GROUP_PAGES, count, &page);
    if (found == LIES_WITHIN)
        found = search(&space->arena_summaries[page / ARENA_PAGES], GROUP_ARENAS, ARENA_PAGES,
                       count, &page);
    if (found == LIES_WITHIN && page < opened)
        found =
            search(pagealloc_arena(space, page)->chunks, ARENA_CHUNKS, CHUNK_PAGES, count, &page);
    if (found == NOT_FOUND || page >= opened)
        return 0;
    if (found == STARTS_HERE)
        return page;

    const uint64_t *words = word_of(space, FREE, page);
    for (uint32_t bit = 0, length; (length = next_run(words, &bit)) > 0; bit += length)
        if (length >= count)
            return page + bit;
    return 0;
}

struct pagealloc *pagealloc_locate(struct heap *heap, uint64_t offset, uint64_t count,
                                   uint32_t *page)
{
    struct pagealloc *space = offset < heap->records.offset ? &heap->objects : &heap->records;
    uint64_t first = (offset - space->offset) / PAGE_BYTES;
    if (offset % PAGE_BYTES != 0 || first < space->first || first >= space->end || count == 0 ||
        count > space->end - first)
        return NULL;
    *page = (uint32_t)first;
    return space;
}

void pagealloc_set_free(struct pagealloc *space, uint32_t page, uint32_t count)
{
    fill(space, FREE, page, count, ALL_SET);
    summarize(space, page, count);
}

void pagealloc_set_taken(struct pagealloc *space, uint32_t page, uint32_t count)
{
    fill(space, FREE, page, count, ALL_CLEAR);
    summarize(space, page, count);
}

bool pagealloc_all_free(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return matches(space, FREE, page, count, ALL_SET);
}

bool pagealloc_any_free(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return !matches(space, FREE, page, count, ALL_CLEAR);
}

void pagealloc_set_dirty(struct pagealloc *space, uint32_t page, uint32_t count)
{
    uint32_t end = page + count;
    for (uint32_t at = page; at < end; at = next_multiple(at, ARENA_PAGES)) {
        struct heap_arena *arena = pagealloc_arena(space, at);
        uint32_t used = min_u32(end - (at - at % ARENA_PAGES), ARENA_PAGES);
        if (used > arena->zeroed_base)
            racy_store(&arena->zeroed_base, used);
    }
    fill(space, DIRTY, page, count, ALL_SET);
}

void pagealloc_set_clean(struct pagealloc *space, uint32_t page, uint32_t count)
{
    fill(space, DIRTY, page, count, ALL_CLEAR);
}

bool pagealloc_all_dirty(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return matches(space, DIRTY, page, count, ALL_SET);
}

bool pagealloc_any_dirty(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return !matches(space, DIRTY, page, count, ALL_CLEAR);
}

uint32_t pagealloc_dirty_extent(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    uint32_t extent = 0;
    for (uint32_t at = page, end = page + count; at < end; at = next_multiple(at, WORD_BITS)) {
        uint64_t dirty = racy_load(word_of(space, DIRTY, at)) & mask_of(at, end);
        if (dirty)
            extent = next_multiple(at, WORD_BITS) - (uint32_t)__builtin_clzll(dirty) - page;
    }
    return extent;
}

uint32_t pagealloc_next_free(const struct pagealloc *space, uint32_t *page)
{
    uint32_t bit = *page % CHUNK_PAGES;
    uint32_t chunk_start = *page - bit;
    const uint64_t *free = word_of(space, FREE, chunk_start);
    uint64_t copy[CHUNK_WORDS];
    for (int i = 0; i < CHUNK_WORDS; i++)
        copy[i] = racy_load(&free[i]);
    uint32_t length = next_run(copy, &bit);
    *page = chunk_start + bit;
    return length;
}

uint32_t pagealloc_high_water(const struct pagealloc *space)
{
    uint32_t opened = pagealloc_opened(space);
    if (opened == 0)
        return 0;
    uint32_t last_arena = (opened - 1) / ARENA_PAGES * ARENA_PAGES;
    uint32_t zeroed_base = racy_load(&pagealloc_arena(space, last_arena)->zeroed_base);
    return last_arena + min_u32(zeroed_base, opened - last_arena);
}

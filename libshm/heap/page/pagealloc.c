/* The page allocator. */
#include "heap/page/pagealloc.h"
#include "heap/base/slots.h"

enum { WORD_BITS = 64 };

enum bitmap { TAKEN, DIRTY };

#define ALL_SET UINT64_MAX
#define ALL_CLEAR ((uint64_t)0)

static uint64_t *word_of(const struct pagealloc *space, enum bitmap bitmap, uint32_t page)
{
    struct heap_arena *arena = pagealloc_arena(space, page);
    return (bitmap == TAKEN ? arena->taken : arena->dirty) + page % ARENA_PAGES / WORD_BITS;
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

/* The first page of [page, end) whose bit differs from the pattern; else `end`. */
static uint32_t first_other(const struct pagealloc *space, enum bitmap bitmap, uint32_t page,
                            uint32_t end, uint64_t pattern)
{
    for (; page < end; page = next_multiple(page, WORD_BITS)) {
        uint64_t others = (racy_load(word_of(space, bitmap, page)) ^ pattern) & mask_of(page, end);
        if (others)
            return page - page % WORD_BITS + (uint32_t)__builtin_ctzll(others);
    }
    return end;
}

static bool matches(const struct pagealloc *space, enum bitmap bitmap, uint32_t page,
                    uint32_t count, uint64_t pattern)
{
    return first_other(space, bitmap, page, page + count, pattern) == page + count;
}

/* The first bit of a chunk, from `bit` on, that differs from the pattern; else CHUNK_PAGES. */
static uint32_t skip(const uint64_t *words, uint32_t bit, uint64_t pattern)
{
    for (; bit < CHUNK_PAGES; bit = next_multiple(bit, WORD_BITS)) {
        uint64_t others = (racy_load(&words[bit / WORD_BITS]) ^ pattern) >> bit % WORD_BITS;
        if (others)
            return bit + (uint32_t)__builtin_ctzll(others);
    }
    return CHUNK_PAGES;
}

/* Moves *bit to the chunk's next run of clear bits and returns its length; 0 if there is none. */
static uint32_t next_run(const uint64_t *words, uint32_t *bit)
{
    *bit = skip(words, *bit, ALL_SET);
    return skip(words, *bit, ALL_CLEAR) - *bit;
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

static uint64_t summary_pack(struct summary summary, uint32_t pages)
{
    return (pages - summary.start) | (uint64_t)(pages - summary.max) << SUMMARY_BITS |
           (uint64_t)(pages - summary.end) << 2 * SUMMARY_BITS;
}

enum { FANOUT = ARENA_CHUNKS };
_Static_assert((int)FANOUT == (int)GROUP_ARENAS, "both levels merge as many summaries");

static uint64_t merge(const uint64_t parts[FANOUT], uint32_t part_pages)
{
    struct summary whole = {0};
    for (uint32_t i = 0; i < FANOUT; i++) {
        struct summary part = parts[i] ? summary_unpack(parts[i], part_pages)
                                       : (struct summary){part_pages, part_pages, part_pages};
        if (whole.start == i * part_pages)
            whole.start += part.start;
        whole.max = max_u32(max_u32(whole.max, part.max), whole.end + part.start);
        whole.end = part.end == part_pages ? whole.end + part_pages : part.end;
    }
    return summary_pack(whole, FANOUT * part_pages);
}

/* Copies the summaries, and says whether the copy has changed. */
static bool copy_parts(uint64_t copy[FANOUT], const _Atomic uint64_t *parts)
{
    uint64_t difference = 0;
    for (uint32_t i = 0; i < FANOUT; i++) {
        uint64_t word = atomic_load(&parts[i]);
        difference |= word ^ copy[i];
        copy[i] = word;
    }
    return difference != 0;
}

/* Recomputes the summary of an arena or a group. The holders of its other chunks may be doing the
 * same, and this store could land after a newer one. So it goes round again if a part has changed
 * by the time that it has stored. */
static void refresh(_Atomic uint64_t *whole, const _Atomic uint64_t *parts, uint32_t part_pages)
{
    uint64_t copy[FANOUT] = {0};
    copy_parts(copy, parts);
    do {
        uint64_t word = merge(copy, part_pages);
        if (atomic_load(whole) == word)
            return;
        atomic_store(whole, word);
    } while (copy_parts(copy, parts));
}

static void summarize(struct pagealloc *space, uint32_t page, uint32_t count)
{
    uint32_t last = page + count - 1;
    for (uint32_t at = page - page % CHUNK_PAGES; at <= last; at += CHUNK_PAGES)
        store_release(&pagealloc_arena(space, at)->summaries[chunk_in_arena(at)],
                      summary_pack(summarize_chunk(word_of(space, TAKEN, at)), CHUNK_PAGES));
    full_fence();
    for (uint32_t arena = page / ARENA_PAGES; arena <= last / ARENA_PAGES; arena++)
        refresh(&space->arena_summaries[arena], space->arenas[arena].summaries, CHUNK_PAGES);
    for (uint32_t group = page / GROUP_PAGES; group <= last / GROUP_PAGES; group++)
        refresh(&space->group_summaries[group], &space->arena_summaries[group * GROUP_ARENAS],
                ARENA_PAGES);
}

/* A search goes up the space. `run` counts the free pages that lie just below `page`. */
struct search {
    uint32_t wanted, page, run;
};

/* Passes over the range of `pages` that begins at search->page, unless the run may lie in it. */
static bool pass_over(struct search *search, const _Atomic uint64_t *word, uint32_t pages)
{
    struct summary summary = summary_unpack(load_relaxed(word), pages);
    if (search->run + summary.start >= search->wanted) {
        search->run += summary.start;
        search->page += summary.start;
        return true;
    }
    if (summary.max >= search->wanted)
        return false;
    search->run = summary.end == pages ? search->run + pages : summary.end;
    search->page += pages;
    return true;
}

/* Goes through the bits of a chunk, from search->page to the end of the run or of the chunk. */
static void search_bits(const struct pagealloc *space, struct search *search)
{
    uint32_t bit = search->page % CHUNK_PAGES;
    uint32_t chunk_start = search->page - bit;
    const uint64_t *words = word_of(space, TAKEN, chunk_start);
    while (bit < CHUNK_PAGES && search->run < search->wanted) {
        uint32_t from = bit;
        uint32_t length = next_run(words, &bit);
        search->run = (bit == from ? search->run : 0) + length;
        bit += length;
    }
    search->page = chunk_start + bit;
}

uint32_t pagealloc_find(const struct pagealloc *space, uint32_t count, uint32_t from)
{
    struct search search = {count, max_u32(from, space->first), 0};
    /* Pages from `opened` on are all free. Reading their summaries would fill holes. */
    for (uint32_t opened = pagealloc_opened(space); search.page < opened && search.run < count;) {
        uint32_t page = search.page;
        if (page % GROUP_PAGES == 0 &&
            pass_over(&search, &space->group_summaries[page / GROUP_PAGES], GROUP_PAGES))
            continue;
        if (page % ARENA_PAGES == 0 &&
            pass_over(&search, &space->arena_summaries[page / ARENA_PAGES], ARENA_PAGES))
            continue;
        if (page % CHUNK_PAGES != 0 ||
            !pass_over(&search, &pagealloc_arena(space, page)->summaries[chunk_in_arena(page)],
                       CHUNK_PAGES))
            search_bits(space, &search);
    }
    uint32_t page = search.page - search.run;
    return (uint64_t)page + count <= space->end ? page : 0;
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
    fill(space, TAKEN, page, count, ALL_CLEAR);
    summarize(space, page, count);
}

void pagealloc_set_taken(struct pagealloc *space, uint32_t page, uint32_t count)
{
    fill(space, TAKEN, page, count, ALL_SET);
    summarize(space, page, count);
}

bool pagealloc_all_free(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return matches(space, TAKEN, page, count, ALL_CLEAR);
}

bool pagealloc_any_free(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return !matches(space, TAKEN, page, count, ALL_SET);
}

void pagealloc_set_dirty(struct pagealloc *space, uint32_t page, uint32_t count)
{
    uint32_t end = page + count;
    for (uint32_t at = page; at < end; at = next_multiple(at, ARENA_PAGES)) {
        struct heap_arena *arena = pagealloc_arena(space, at);
        uint32_t used = min_u32(end - (at - at % ARENA_PAGES), ARENA_PAGES);
        atomic_raise(&arena->zeroed_base, used);
    }
    fill(space, DIRTY, page, count, ALL_SET);
}

void pagealloc_set_clean(struct pagealloc *space, uint32_t page, uint32_t count)
{
    fill(space, DIRTY, page, count, ALL_CLEAR);
}

static uint32_t count_dirty(const struct pagealloc *space, uint32_t page, uint32_t end,
                            bool only_free)
{
    uint32_t count = 0;
    for (; page < end; page = next_multiple(page, WORD_BITS)) {
        uint64_t taken = only_free ? racy_load(word_of(space, TAKEN, page)) : 0;
        count += count_bits(racy_load(word_of(space, DIRTY, page)) & ~taken & mask_of(page, end));
    }
    return count;
}

uint32_t pagealloc_count_dirty(const struct pagealloc *space, uint32_t page, uint32_t end)
{
    return count_dirty(space, page, end, false);
}

uint32_t pagealloc_count_idle(const struct pagealloc *space, uint32_t page, uint32_t end)
{
    return count_dirty(space, page, end, true);
}

bool pagealloc_all_dirty(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return matches(space, DIRTY, page, count, ALL_SET);
}

bool pagealloc_any_dirty(const struct pagealloc *space, uint32_t page, uint32_t count)
{
    return !matches(space, DIRTY, page, count, ALL_CLEAR);
}

uint32_t pagealloc_first_clean(const struct pagealloc *space, uint32_t page, uint32_t end)
{
    return first_other(space, DIRTY, page, end, ALL_SET);
}

uint32_t pagealloc_first_dirty(const struct pagealloc *space, uint32_t page, uint32_t end)
{
    return first_other(space, DIRTY, page, end, ALL_CLEAR);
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
    uint32_t length = next_run(word_of(space, TAKEN, chunk_start), &bit);
    *page = chunk_start + bit;
    return length;
}

uint32_t pagealloc_high_water(const struct pagealloc *space)
{
    uint32_t opened = pagealloc_opened(space);
    if (opened == 0)
        return 0;
    uint32_t last_arena = (opened - 1) / ARENA_PAGES * ARENA_PAGES;
    uint32_t zeroed_base = load_acquire(&pagealloc_arena(space, last_arena)->zeroed_base);
    return last_arena + min_u32(zeroed_base, opened - last_arena);
}

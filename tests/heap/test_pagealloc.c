/* The page allocator, against a model that has one flag for each page and no summaries. */
#include "heap/page/pagealloc.h"
#include "tests/support/bare_heap.h"

enum {
    CHUNK = CHUNK_PAGES,
    ARENA = ARENA_PAGES,
    GROUP = GROUP_PAGES,
    FIRST = OBJECTS_OFFSET / PAGE_BYTES,
    END = 3 * GROUP + ARENA + CHUNK, /* the last arena and the last group are partial */
    MAX_RUNS = 3,
};

/* Lists of runs end with an empty one. */
struct run {
    uint32_t page, count;
};

static struct heap heap;
static struct pagealloc *const space = &heap.objects;
static bool model[END]; /* true if free. The summaries count the pages past it as free too. */

static void set_run(struct run run, bool is_free)
{
    (is_free ? pagealloc_set_free : pagealloc_set_taken)(space, run.page, run.count);
    memset(&model[run.page], is_free, run.count);
}

static void start_with(const struct run *free_runs)
{
    bare_heap_open(&heap, (END - FIRST) * PAGE_BYTES);
    *space->opened = END;
    set_run((struct run){0, END}, false);
    for (; free_runs->count; free_runs++)
        set_run(*free_runs, true);
}

static uint32_t model_find(uint32_t count, uint32_t from)
{
    for (uint32_t page = from, length = 0; page < END; page++) {
        length = model[page] ? length + 1 : 0;
        if (length == count)
            return page + 1 - count;
    }
    return 0;
}

static void require_summary(uint64_t word, uint32_t first, uint32_t pages)
{
    struct summary found = summary_unpack(word, pages);
    struct summary expected = {0};
    for (uint32_t i = 0; i < pages; i++) {
        expected.end = first + i >= END || model[first + i] ? expected.end + 1 : 0;
        expected.max = max_u32(expected.max, expected.end);
        if (expected.end == i + 1)
            expected.start = expected.end;
    }
    require_msg(memcmp(&found, &expected, sizeof found) == 0,
                "the %u pages from %u have the summary %u, %u, %u and not %u, %u, %u", pages, first,
                found.start, found.max, found.end, expected.start, expected.max, expected.end);
}

static void require_like_model(void)
{
    for (uint32_t page = 0; page < END; page++) {
        const struct heap_arena *arena = &space->arenas[page / ARENA];
        require_eq(arena->taken[page % ARENA / 64] >> page % 64 & 1, !model[page]);
        if (page % CHUNK == 0)
            require_summary(arena->summaries[page % ARENA / CHUNK], page, CHUNK);
        if (page % ARENA == 0)
            require_summary(space->arena_summaries[page / ARENA], page, ARENA);
        if (page % GROUP == 0)
            require_summary(space->group_summaries[page / GROUP], page, GROUP);
    }
}

static void require_free_runs(const struct run *runs)
{
    static bool expected[END];
    memset(expected, false, sizeof expected);
    for (; runs->count; runs++)
        memset(&expected[runs->page], true, runs->count);
    require(memcmp(model, expected, sizeof model) == 0);
    require_like_model();
}

static const struct {
    struct run before[MAX_RUNS + 1];
    uint32_t wanted, found;
    struct run after[MAX_RUNS + 1];
} takings[] = {
    /* Nothing fits: there is no run, a short one, or two with a page between them. */
    {{{0}}, 1, 0, {{0}}},
    {{{600, 7}}, 8, 0, {{600, 7}}},
    {{{GROUP - 4, 4}, {GROUP + 1, 4}}, 5, 0, {{GROUP - 4, 4}, {GROUP + 1, 4}}},
    {{{ARENA - 5, 4}, {ARENA, 4}}, 5, 0, {{ARENA - 5, 4}, {ARENA, 4}}},
    /* A run is used up, or split. */
    {{{FIRST, 1}}, 1, FIRST, {{0}}},
    {{{END - 3, 3}}, 3, END - 3, {{0}}},
    {{{FIRST, END - FIRST}}, END - FIRST, FIRST, {{0}}},
    {{{FIRST + 60, 10}}, 6, FIRST + 60, {{FIRST + 66, 4}}},
    /* The lowest run that fits wins, though a later one fits better. */
    {{{600, 2}, {700, 9}, {800, 3}}, 3, 700, {{600, 2}, {703, 6}, {800, 3}}},
    {{{600, 2}, {2 * GROUP + ARENA + 700, 3}}, 3, 2 * GROUP + ARENA + 700, {{600, 2}}},
    {{{600, 4}, {ARENA - 2, 4}}, 4, 600, {{ARENA - 2, 4}}},
    {{{ARENA - 2, 4}, {ARENA + 9, 50}}, 4, ARENA - 2, {{ARENA + 9, 50}}},
    /* A run crosses a boundary of each level. */
    {{{2 * CHUNK - 2, 5}}, 4, 2 * CHUNK - 2, {{2 * CHUNK + 2, 1}}},
    {{{ARENA - 2, 5}}, 4, ARENA - 2, {{ARENA + 2, 1}}},
    {{{GROUP - 2, 5}}, 4, GROUP - 2, {{GROUP + 2, 1}}},
    /* It covers a whole range of each level, and a page on each side. */
    {{{2 * CHUNK - 1, CHUNK + 2}}, CHUNK + 2, 2 * CHUNK - 1, {{0}}},
    {{{ARENA - 1, ARENA + 2}}, ARENA + 2, ARENA - 1, {{0}}},
    {{{GROUP - 1, GROUP + 2}}, GROUP + 2, GROUP - 1, {{0}}},
    {{{GROUP - 1, GROUP + 2}}, GROUP + 3, 0, {{GROUP - 1, GROUP + 2}}},
};

START_TEST(the_lowest_run_that_fits_is_split)
{
    start_with(takings[_i].before);
    struct run run = {pagealloc_find(space, takings[_i].wanted, 0), takings[_i].wanted};
    require_eq(run.page, takings[_i].found);
    require_eq(run.page, model_find(run.count, 0));
    if (run.page)
        set_run(run, false);
    require_free_runs(takings[_i].after);
}
END_TEST

static const struct {
    struct run before[MAX_RUNS + 1];
    struct run freed;
    struct run joined;
} freeings[] = {
    {{{0}}, {600, 3}, {600, 3}},
    {{{590, 10}}, {600, 3}, {590, 13}},
    {{{603, 10}}, {600, 3}, {600, 13}},
    {{{590, 10}, {603, 100}}, {600, 3}, {590, 113}},
    {{{2 * CHUNK - 3, 3}}, {2 * CHUNK, 1}, {2 * CHUNK - 3, 4}},
    {{{ARENA, 3}}, {ARENA - 1, 1}, {ARENA - 1, 4}},
    {{{GROUP - 3, 2}, {GROUP + 1, 2}}, {GROUP - 1, 2}, {GROUP - 3, 6}},
    {{{ARENA - 1, 1}, {2 * ARENA, 1}}, {ARENA, ARENA}, {ARENA - 1, ARENA + 2}},
    {{{FIRST, GROUP - FIRST}, {GROUP + 1, END - GROUP - 1}}, {GROUP, 1}, {FIRST, END - FIRST}},
};

START_TEST(a_freed_run_joins_its_neighbours)
{
    struct run joined = freeings[_i].joined;
    start_with(freeings[_i].before);
    require_eq(pagealloc_find(space, joined.count, 0), 0);
    set_run(freeings[_i].freed, true);
    require_eq(pagealloc_find(space, joined.count, 0), joined.page);
    require_eq(pagealloc_find(space, joined.count + 1, 0), 0);
    require_free_runs((struct run[]){joined, {0}});
}
END_TEST

/* A run of any order of length that starts near a boundary of some level. */
static struct run random_run(struct random *random)
{
    static const uint32_t units[] = {64, CHUNK, ARENA, GROUP};
    enum { NEAR = 3 };
    uint32_t unit = units[random_below(random, COUNT_OF(units))];
    uint32_t boundary = unit * (1 + (uint32_t)random_below(random, END / unit));
    uint32_t page = boundary - NEAR + (uint32_t)random_below(random, 2 * NEAR + 1);
    page = min_u32(max_u32(page, FIRST), END - 1);
    uint32_t count = 1 + (uint32_t)random_below(random, 1U << random_below(random, 19));
    return (struct run){page, min_u32(count, END - page)};
}

START_TEST(random_changes_match_the_model)
{
    enum { STEPS = 200, STEPS_PER_COMPARISON = 20 };
    struct random random = random_stream(0);
    start_with((struct run[]){{0}});
    for (int step = 1; step <= STEPS; step++) {
        set_run(random_run(&random), random_below(&random, 2));
        struct run run = random_run(&random);
        require_eq(pagealloc_find(space, run.count, 0), model_find(run.count, 0));
        require_eq(pagealloc_find(space, run.count, run.page), model_find(run.count, run.page));
        require_eq(pagealloc_all_free(space, run.page, run.count),
                   !memchr(&model[run.page], false, run.count));
        require_eq(pagealloc_any_free(space, run.page, run.count),
                   !!memchr(&model[run.page], true, run.count));
        if (step % STEPS_PER_COMPARISON == 0)
            require_like_model();
    }
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("pagealloc");
    TCase *tests = add_case(suite, "pagealloc");
    tcase_add_loop_test(tests, the_lowest_run_that_fits_is_split, 0, COUNT_OF(takings));
    tcase_add_loop_test(tests, a_freed_run_joins_its_neighbours, 0, COUNT_OF(freeings));
    tcase_add_test(tests, random_changes_match_the_model);
    return run_suite(suite);
}

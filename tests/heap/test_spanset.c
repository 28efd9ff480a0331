/* spanSets, across the boundaries of their three levels. */
#include "heap/span/spanset.h"
#include "tests/support/bare_heap.h"

enum {
    /* How many spans one word of each level covers. */
    LOW = 64,
    MIDDLE = 64 * LOW,
    TOP = 64 * MIDDLE,
    SPANS = 2 * TOP + MIDDLE + LOW + 3,
    SET = 7,
    MAX_MEMBERS = 3,
};

static struct heap heap;

static void start(void)
{
    bare_heap_open(&heap, round_up(SPANS * PAGE_BYTES, CHUNK_BYTES));
    *heap.objects.opened = heap.objects.end;
    heap.header->mheap.span_count = SPANS;
}

static const struct {
    uint32_t pushed[MAX_MEMBERS + 1]; /* ends with 0 */
    uint32_t removed;                 /* or 0 */
    uint32_t from, found;
} searches[] = {
    {{0}, 0, 1, 0},
    {{1}, 0, 0, 1},
    {{5, 9}, 0, 5, 5},
    {{5, 9}, 0, 6, 9},
    /* The next member is in another word of each level. */
    {{LOW - 2, LOW}, 0, LOW - 1, LOW},
    {{MIDDLE - 2, MIDDLE}, 0, MIDDLE - 1, MIDDLE},
    {{TOP - 2, TOP}, 0, TOP - 1, TOP},
    {{5, SPANS - 1}, 0, 6, SPANS - 1},
    {{TOP + 1}, 0, MIDDLE + LOW + 9, TOP + 1},
    /* A search wraps round. */
    {{5, 9}, 0, 10, 5},
    {{TOP - 1}, 0, TOP, TOP - 1},
    {{5, SPANS - 1}, 0, SPANS, 5},
    /* A removal leaves summary bits with nothing under them. */
    {{LOW, 2 * LOW}, LOW, 1, 2 * LOW},
    {{MIDDLE, 2 * MIDDLE}, MIDDLE, 1, 2 * MIDDLE},
    {{TOP, 2 * TOP}, TOP, 1, 2 * TOP},
    {{TOP, TOP + 1}, TOP + 1, TOP + 1, TOP},
    /* Pushing twice is pushing once, and removing a stranger does nothing. */
    {{TOP, TOP}, TOP, 1, 0},
    {{TOP}, TOP + 1, 1, TOP},
};

START_TEST(a_search_finds_the_next_member)
{
    uint32_t removed = searches[_i].removed;
    start();
    for (const uint32_t *span = searches[_i].pushed; *span; span++)
        spanset_push(&heap, SET, *span);
    if (removed)
        spanset_remove(&heap, SET, removed);

    require_eq(spanset_find(&heap, SET, searches[_i].from), searches[_i].found);
    for (const uint32_t *span = searches[_i].pushed; *span; span++)
        require_eq(spanset_contains(&heap, SET, *span), *span != removed);
    require_eq(spanset_find(&heap, SET - 1, 1), 0);
    require_eq(spanset_find(&heap, SET + 1, 1), 0);
    if (removed) {
        spanset_push(&heap, SET, removed);
        require_eq(spanset_find(&heap, SET, removed), removed);
    }
}
END_TEST

/* One of a few spans, so that removals hit and words empty: each digit is a word's first or last.
 */
static uint32_t random_span(struct random *random)
{
    uint32_t span = TOP * (uint32_t)random_below(random, 2);
    for (uint32_t unit = 1; unit < TOP; unit *= LOW)
        span += unit * (LOW - 1) * (uint32_t)random_below(random, 2);
    return max_u32(span, 1);
}

START_TEST(random_changes_match_a_flag_for_each_span)
{
    enum { STEPS = 2000 };
    static bool model[SPANS];
    struct random random = random_stream(0);
    start();
    for (int step = 0; step < STEPS; step++) {
        uint32_t span = random_span(&random);
        model[span] = random_below(&random, 4) == 0;
        (model[span] ? spanset_push : spanset_remove)(&heap, SET_GREY, span);

        uint32_t from = random_span(&random);
        const bool *next = memchr(&model[from], true, SPANS - from);
        next = next ? next : memchr(model, true, from);
        require_eq(spanset_find(&heap, SET_GREY, from), next ? next - model : 0);
        require_eq(spanset_contains(&heap, SET_GREY, from), model[from]);
    }
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("spanset");
    TCase *tests = add_case(suite, "spanset");
    tcase_add_loop_test(tests, a_search_finds_the_next_member, 0, COUNT_OF(searches));
    tcase_add_test(tests, random_changes_match_a_flag_for_each_span);
    return run_suite(suite);
}

/* Which spans a thread puts its small objects in, and which it keeps. */
#include "tests/support/objects.h"

#include <shm/inline.h>
#include <stdlib.h>

enum { SIZE = 64, OLD = 200000, OLD_PER_HOLE = 10, HOT = 1000, KERNEL_PAGE = 4096 };

static shm_ref old[OLD], hot[HOT];

static shm_heap *start_with_holes(void)
{
    shm_heap *heap = heap_start("256M");
    for (size_t i = 0; i < OLD; i++)
        old[i] = require_ref(shm_alloc(heap, SIZE));
    for (size_t i = 0; i < OLD; i += OLD_PER_HOLE) {
        require_ok(shm_free(heap, old[i]));
        old[i] = 0;
    }
    require_ok(shm_flush(heap));
    return heap;
}

static void replace_at_random(shm_heap *heap, shm_ref *refs, size_t count, size_t steps)
{
    struct random random = random_stream(0);
    for (size_t step = 0; step < steps; step++) {
        shm_ref *ref = &refs[random_below(&random, count)];
        require_ok(shm_free(heap, *ref));
        *ref = require_ref(shm_alloc(heap, SIZE));
    }
}

static int by_address(const void *left, const void *right)
{
    return (*(const shm_ref *)left > *(const shm_ref *)right) -
           (*(const shm_ref *)left < *(const shm_ref *)right);
}

START_TEST(a_small_working_set_gathers_on_few_pages)
{
    shm_heap *heap = start_with_holes();
    replace_at_random(heap, hot, HOT, 50 * HOT);
    qsort(hot, HOT, sizeof *hot, by_address);
    size_t pages = 1;
    for (size_t i = 1; i < HOT; i++)
        pages += hot[i] / KERNEL_PAGE != hot[i - 1] / KERNEL_PAGE;
    require_msg(pages <= 3 * HOT * SIZE / KERNEL_PAGE, "it lies on %zu pages", pages);
}
END_TEST

START_TEST(long_lived_objects_fill_the_holes)
{
    shm_heap *heap = start_with_holes();
    replace_at_random(heap, old, OLD, 3 * OLD);
    struct shm_stats stats = stats_of(heap);
    require_msg(stats.span_bytes < stats.live_bytes + stats.live_bytes / 6,
                "%zu bytes take %zu of spans", (size_t)stats.live_bytes, (size_t)stats.span_bytes);
}
END_TEST

START_TEST(a_thread_that_frees_in_bulk_keeps_few_spans_and_every_free_is_checked)
{
    shm_heap *heap = heap_start("256M");
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < OLD; i++)
            old[i] = require_ref(shm_alloc(heap, SIZE));
        require(stats_of(heap).span_bytes < OLD * SIZE + MIB);
        for (size_t i = 0; i < OLD; i++) {
            require_ok(round ? shm_free_inline(heap, old[i]) : shm_free(heap, old[i]));
            if (i % 101 == 0)
                require_error(shm_free_inline(heap, old[i]), -1, EINVAL);
        }
        require(stats_of(heap).cached_bytes <= 256 * KIB);
        require_eq(stats_of(heap).live_objects, 0);
    }
}
END_TEST

/* Each round overflows the stack into spans that the thread keeps, and then scans them again. */
START_TEST(slots_that_overflow_the_stack_are_found_again)
{
    shm_heap *heap = heap_start("256M");
    struct random random = random_stream(0);
    for (int round = 0; round < 1000; round++) {
        size_t count = random_below(&random, HOT);
        for (size_t i = 0; i < count; i++)
            require_ok(shm_free(heap, hot[i]));
        for (size_t i = 0; i < count; i++)
            hot[i] = require_ref(shm_alloc(heap, SIZE));
    }
    require(stats_of(heap).span_bytes <= 4 * HOT * SIZE);
}
END_TEST

int main(void)
{
    return RUN_TESTS("locality", a_small_working_set_gathers_on_few_pages,
                     long_lived_objects_fill_the_holes,
                     a_thread_that_frees_in_bulk_keeps_few_spans_and_every_free_is_checked,
                     slots_that_overflow_the_stack_are_found_again);
}

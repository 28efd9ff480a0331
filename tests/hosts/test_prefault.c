/* How much fresh memory is prefaulted, and with which size of page. This program is linked with its
 * own madvise and clock, so that a test can say what each size costs, and nothing is timed. */
#include "client/handle/handle.h"
#include "heap/page/prefault.h"
#include "os/clock.h"
#include "tests/support/bare_heap.h"
#include "tests/support/objects.h"

#include <string.h>
#include <sys/mman.h>

enum { POPULATE_WRITE = 23, COLLAPSE = 25 };

/* Microseconds for 2 MiB. */
enum { REFUSED = 0, WARM_HUGE = 300, SMALL = 1500, COLD_HUGE = 4000 };

static struct {
    bool on;
    uint64_t now;
    uint64_t cost[PAGE_SIZES];
    uint64_t asked[PAGE_SIZES]; /* bytes */
} host;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
int __real_madvise(void *address, size_t bytes, int advice);
int __wrap_madvise(void *address, size_t bytes, int advice);
int __real_clock_gettime(clockid_t clock, struct timespec *time);
int __wrap_clock_gettime(clockid_t clock, struct timespec *time);

int __wrap_madvise(void *address, size_t bytes, int advice)
{
    if (!host.on || (advice != POPULATE_WRITE && advice != COLLAPSE))
        return __real_madvise(address, bytes, advice);
    enum page_size size = advice == COLLAPSE ? HUGE_PAGES : SMALL_PAGES;
    require_eq((uintptr_t)address % (advice == COLLAPSE ? bytes : (size_t)getpagesize()), 0);
    host.asked[size] += bytes;
    host.now += host.cost[size] * 1000 * bytes / HUGE_PAGE_BYTES;
    if (host.cost[size] == REFUSED) {
        errno = EINVAL;
        return -1;
    }
    for (size_t done = 0; done < bytes; done += 4 * KIB)
        (void)((volatile char *)address)[done];
    return 0;
}

int __wrap_clock_gettime(clockid_t clock, struct timespec *time)
{
    if (!host.on || clock != CLOCK_MONOTONIC)
        return __real_clock_gettime(clock, time);
    *time = (struct timespec){(time_t)(host.now / SECOND), (long)(host.now % SECOND)};
    return 0;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void set_costs(uint64_t small, uint64_t huge)
{
    host.now = host.on ? host.now : clock_now(); /* Check reads this clock too */
    host.on = true;
    host.cost[SMALL_PAGES] = small;
    host.cost[HUGE_PAGES] = huge;
    host.asked[SMALL_PAGES] = host.asked[HUGE_PAGES] = 0;
}

static struct heap bare;

/* A heap's first prefaults are always of small pages. */
static void open_bare(void)
{
    bare_heap_open(&bare, 64 * MIB);
    bare.header->huge_page_limit = 64 * MIB;
    set_costs(SMALL, WARM_HUGE);
    prefault_run(&bare, (struct page_run){CHUNK_PAGES, CHUNK_PAGES + PREFAULT_BATCH_PAGES});
}

/* Prefaults 1 GiB at these costs, and returns the percentage of the cheaper size's time it took. */
static uint64_t percent_of_best(uint64_t small, uint64_t huge)
{
    enum { BLOCKS = 512 };
    uint64_t began = host.now;
    set_costs(small, huge);
    for (int i = 0; i < BLOCKS; i++)
        prefault_run(&bare, (struct page_run){CHUNK_PAGES, CHUNK_PAGES + PAGES_PER_HUGE_PAGE});
    uint64_t best = huge == REFUSED ? small : min_u64(small, huge);
    return (host.now - began) / 10 / BLOCKS / best;
}

START_TEST(the_cheaper_size_is_used_and_the_other_is_still_tried)
{
    static const uint64_t huge_costs[] = {WARM_HUGE, SMALL, 2 * SMALL, COLD_HUGE, 10 * SMALL};
    for (size_t i = 0; i < COUNT_OF(huge_costs); i++) {
        open_bare();
        require_le(percent_of_best(SMALL, huge_costs[i]), 110);
        require_le(percent_of_best(SMALL, huge_costs[i]), 105);
        require(host.asked[SMALL_PAGES] > 0 && host.asked[HUGE_PAGES] > 0);
        heap_close(&bare);
    }
}
END_TEST

START_TEST(the_choice_follows_a_host_that_changes)
{
    open_bare();
    require_le(percent_of_best(SMALL, WARM_HUGE), 105);
    require_le(percent_of_best(SMALL, COLD_HUGE), 106);
    percent_of_best(SMALL, WARM_HUGE);
    require_le(768 * MIB, host.asked[HUGE_PAGES]);
    require_le(percent_of_best(SMALL, COLD_HUGE), 106);
    /* The small pages that the host had at hand have run out. */
    require_le(percent_of_best(SMALL + COLD_HUGE, COLD_HUGE), 105);
}
END_TEST

START_TEST(a_stop_in_one_prefault_does_not_turn_the_choice_for_long)
{
    open_bare();
    percent_of_best(SMALL, WARM_HUGE);
    set_costs(SMALL, 10000000);
    while (host.asked[HUGE_PAGES] == 0)
        prefault_run(&bare, (struct page_run){CHUNK_PAGES, CHUNK_PAGES + PAGES_PER_HUGE_PAGE});
    percent_of_best(SMALL, WARM_HUGE);
    require_le(448 * MIB, host.asked[HUGE_PAGES]);
    require_le(percent_of_best(SMALL, WARM_HUGE), 105);
}
END_TEST

START_TEST(a_kernel_that_refuses_huge_pages_is_seldom_asked)
{
    open_bare();
    require_eq(percent_of_best(SMALL, REFUSED), 100);
    require_le(host.asked[HUGE_PAGES], 64 * MIB);
}
END_TEST

START_TEST(any_costs_in_the_header_are_outlived)
{
    static const uint32_t values[] = {0, 1, UINT32_MAX};
    for (unsigned i = 0; i < 9; i++) {
        open_bare();
        bare.header->page_costs = (struct page_costs){{values[i % 3], values[i / 3]}, UINT32_MAX};
        for (int round = 0; round < 16 && percent_of_best(SMALL, WARM_HUGE) > 105; round++)
            continue;
        require_le(percent_of_best(SMALL, WARM_HUGE), 105);
        heap_close(&bare);
    }
}
END_TEST

static shm_heap *start(const char *options, uint64_t small, uint64_t huge)
{
    shmd_start(NULL, text_of("--limit 512M --capacity 512M %s", options));
    shm_heap *heap = heap_attach(NULL, 0);
    set_costs(small, huge);
    return heap;
}

static void fill(shm_heap *heap, size_t size, size_t total)
{
    for (size_t done = 0; done < total; done += size)
        memset(shm_ptr(heap, require_ref(shm_alloc(heap, size))), 1, size);
}

#define SKIP_UNLESS_PREFAULTING(handle)                                                            \
    if (!prefault_is_possible(&(handle)->heap))                                                    \
    SKIP_TEST("nothing is prefaulted under strict overcommit")

/* The first 16 MiB of a heap have small pages in any case. */
static const struct {
    const char *options;
    uint64_t huge_cost, least_mib, most_mib;
} policies[] = {
    {"", COLD_HUGE, 2, 2},
    {"--huge-pages auto", WARM_HUGE, 8, 14},
    {"--huge-pages always", COLD_HUGE, 10, 14},
    {"--huge-pages never", WARM_HUGE, 0, 0},
    {"--no-huge-pages", WARM_HUGE, 0, 0},
};

START_TEST(shmd_can_fix_the_policy)
{
    shm_heap *heap = start(policies[_i].options, SMALL, policies[_i].huge_cost);
    SKIP_UNLESS_PREFAULTING(heap);
    fill(heap, 4 * KIB, 28 * MIB);
    require_le(policies[_i].least_mib * MIB, host.asked[HUGE_PAGES]);
    require_le(host.asked[HUGE_PAGES], policies[_i].most_mib * MIB);
    require_le(24 * MIB, host.asked[HUGE_PAGES] + host.asked[SMALL_PAGES]);
}
END_TEST

START_TEST(a_new_shmd_keeps_the_policy_unless_it_is_given_one)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M --huge-pages never");
    shm_heap *heap = heap_attach(NULL, 0);
    SKIP_UNLESS_PREFAULTING(heap);
    heap->heap.header->page_costs = (struct page_costs){{SMALL, COLD_HUGE}, CHUNK_PAGES};
    static const struct {
        const char *options;
        bool wants_huge;
    } turns[] = {
        {"", false}, {"--huge-pages always", true}, {"", true}, {"--huge-pages auto", false}};
    for (size_t i = 0; i < COUNT_OF(turns); i++) {
        shmd_kill(keeper);
        keeper = shmd_start(NULL, turns[i].options);
        heap_attach(NULL, 0);
        require_eq(prefault_wants_huge(&heap->heap), turns[i].wants_huge);
    }
    heap->heap.header->page_costs.ns_per_page[HUGE_PAGES] = WARM_HUGE;
    require(prefault_wants_huge(&heap->heap));
}
END_TEST

START_TEST(a_kernel_that_cannot_prefault_changes_nothing_else)
{
    shm_heap *heap = start("", REFUSED, REFUSED);
    errno = 0;
    fill(heap, 4 * KIB, 20 * MIB);
    require_eq(errno, 0);
    require(is_zeroed(heap, require_ref(shm_calloc(heap, 3, MIB)), 3 * MIB));
    host.on = false;
    require_heap_sound();
}
END_TEST

START_TEST(large_objects_that_are_filled_come_to_be_prefaulted)
{
    shm_heap *heap = start("", SMALL, WARM_HUGE);
    SKIP_UNLESS_PREFAULTING(heap);
    fill(heap, 300 * KIB, 24 * MIB);
    set_costs(SMALL, WARM_HUGE);
    fill(heap, 300 * KIB, 8 * MIB);
    require_le(6 * MIB, host.asked[HUGE_PAGES]);
}
END_TEST

/* Arrays with a byte written at the start, in the middle and at the end, after some dense memory.
 */
static const struct {
    size_t dense_size, dense, arrays, array_size, small_between;
} habits[] = {
    {KIB, 4 * MIB, 4, 64 * MIB, 0},
    {8 * MIB, 24 * MIB, 8, 8 * MIB, 0},
    {KIB, 20 * MIB, 100, 3 * MIB, 64 * KIB},
    {64 * KIB, 20 * MIB, 400, 512 * KIB, 0},
};

START_TEST(arrays_that_are_barely_touched_take_little_memory)
{
    shm_heap *heap = start("", SMALL, WARM_HUGE);
    SKIP_UNLESS_PREFAULTING(heap);
    size_t size = habits[_i].array_size, used = habits[_i].dense;
    fill(heap, habits[_i].dense_size, used);
    for (size_t i = 0; i < habits[_i].arrays; i++) {
        char *array = shm_ptr(heap, require_ref(shm_alloc(heap, size)));
        array[0] = array[size / 2] = array[size - 1] = 1;
        fill(heap, KIB, habits[_i].small_between);
        used += 3 * (size_t)getpagesize() + habits[_i].small_between;
    }
    require_le(stats_of(heap).resident_bytes, used + used / 4);
}
END_TEST

START_TEST(workers_that_use_a_little_of_many_classes_have_nothing_prefaulted)
{
    shm_heap *heap = start("", SMALL, WARM_HUGE);
    fill(heap, KIB, 4 * MIB);
    for (int i = 0; i < 4; i++) {
        shm_heap *worker = heap_attach(NULL, 0);
        set_costs(SMALL, WARM_HUGE);
        for (size_t size = 16; size <= 32 * KIB; size += size / 4)
            fill(worker, size, size);
        require_eq(host.asked[SMALL_PAGES] + host.asked[HUGE_PAGES], 0);
    }
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("prefault");
    TCase *tests = add_case(suite, "prefault");
    tcase_add_test(tests, the_cheaper_size_is_used_and_the_other_is_still_tried);
    tcase_add_test(tests, the_choice_follows_a_host_that_changes);
    tcase_add_test(tests, a_stop_in_one_prefault_does_not_turn_the_choice_for_long);
    tcase_add_test(tests, a_kernel_that_refuses_huge_pages_is_seldom_asked);
    tcase_add_test(tests, any_costs_in_the_header_are_outlived);
    tcase_add_loop_test(tests, shmd_can_fix_the_policy, 0, (int)COUNT_OF(policies));
    tcase_add_test(tests, a_new_shmd_keeps_the_policy_unless_it_is_given_one);
    tcase_add_test(tests, a_kernel_that_cannot_prefault_changes_nothing_else);
    tcase_add_test(tests, large_objects_that_are_filled_come_to_be_prefaulted);
    tcase_add_loop_test(tests, arrays_that_are_barely_touched_take_little_memory, 0,
                        (int)COUNT_OF(habits));
    tcase_add_test(tests, workers_that_use_a_little_of_many_classes_have_nothing_prefaulted);
    return run_suite(suite);
}

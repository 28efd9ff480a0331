/* Manual objects in one process: sizes, alignments, zeroing, resizing and statistics. */
#include "tests/support/objects.h"

enum { CLASSES = 67, LARGEST_SMALL = 32 * KIB, PAGE = 8 * KIB };

static size_t promised_alignment(size_t size)
{
    return size <= 8 || (size >= 17 && size <= 24) ? 8 : 16;
}

START_TEST(every_small_size_gets_the_smallest_of_67_classes_and_its_alignment)
{
    shm_heap *heap = heap_start("256M");
    size_t classes = 0;
    size_t class_size = 0;
    for (size_t size = 1; size <= LARGEST_SMALL; size++) {
        shm_ref pair[] = {require_ref(shm_alloc(heap, size)), require_ref(shm_alloc(heap, size))};
        if (size > class_size) {
            classes++;
            class_size = shm_usable_size(heap, pair[0]);
            require_le(size, class_size);
        }
        for (size_t i = 0; i < COUNT_OF(pair); i++) {
            require_eq(shm_usable_size(heap, pair[i]), class_size);
            require_eq((uintptr_t)shm_ptr(heap, pair[i]) % promised_alignment(size), 0);
            require_ok(shm_free(heap, pair[i]));
        }
    }
    require_eq(classes, CLASSES);
    require_eq(class_size, LARGEST_SMALL);
    require_heap_empty(heap);
}
END_TEST

/* Fills several spans of one class to the last usable byte, and gives the class's size. */
static size_t fill_spans_of_class(shm_heap *heap, size_t size)
{
    static shm_ref refs[256 * KIB / 8];
    refs[0] = require_ref(shm_alloc(heap, size));
    size_t usable = shm_usable_size(heap, refs[0]);
    size_t count = 256 * KIB / usable;
    stamp(heap, refs[0], usable, 0);
    for (size_t i = 1; i < count; i++)
        refs[i] = stamped_alloc(heap, usable, i);

    struct shm_stats stats = stats_of(heap);
    require_eq(stats.live_objects, count);
    require_eq(stats.live_bytes, count * usable);
    for (size_t i = 0; i < count; i++) {
        require(has_stamp(heap, refs[i], usable, i));
        require_ok(shm_free(heap, refs[i]));
    }
    return usable;
}

START_TEST(objects_of_each_class_never_overlap_and_are_counted_exactly)
{
    shm_heap *heap = heap_start("256M");
    for (size_t size = 1; size <= LARGEST_SMALL; size++)
        size = fill_spans_of_class(heap, size);
    require_heap_empty(heap);
}
END_TEST

START_TEST(large_objects_waste_less_than_a_page_and_may_cross_arenas)
{
    static const size_t sizes[] = {LARGEST_SMALL + 1, 5 * PAGE,     5 * PAGE + 1, MIB - 1,
                                   4 * MIB,           64 * MIB - 1, 64 * MIB + 1, 200 * MIB};
    shm_heap *heap = heap_start("1G");
    shm_ref refs[COUNT_OF(sizes)];
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        refs[i] = require_ref(shm_calloc(heap, 1, sizes[i]));
        size_t usable = shm_usable_size(heap, refs[i]);
        require(usable >= sizes[i] && usable < sizes[i] + PAGE);
        stamp(heap, refs[i], PAGE, i);
        stamp(heap, refs[i] + usable - PAGE, PAGE, ~i);
    }
    require_heap_sound();
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        require(has_stamp(heap, refs[i], PAGE, i));
        require(has_stamp(heap, refs[i] + shm_usable_size(heap, refs[i]) - PAGE, PAGE, ~i));
        require_ok(shm_free(heap, refs[i]));
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(size_zero_gives_unique_objects)
{
    shm_heap *heap = heap_start("64M");
    shm_ref refs[] = {shm_alloc(heap, 0),
                      shm_alloc(heap, 0),
                      shm_calloc(heap, 0, SIZE_MAX),
                      shm_calloc(heap, SIZE_MAX, 0),
                      shm_realloc(heap, 0, 0),
                      shm_alloc_aligned(heap, 0, 64)};
    require_eq(stats_of(heap).live_objects, COUNT_OF(refs));
    for (size_t i = 0; i < COUNT_OF(refs); i++)
        require_ok(shm_free(heap, require_ref(refs[i])));
    require_ok(shm_free(heap, 0));
    require_heap_empty(heap);
}
END_TEST

START_TEST(every_alignment_holds_in_every_mapping)
{
    static const size_t sizes[] = {0, 1, 17, 24, 100, 1000, 5000, PAGE, 20000, 40000, 3 * MIB};
    shm_heap *heap = heap_start("256M");
    shm_heap *other = heap_attach(NULL, SHM_ATTACH_READONLY);
    for (size_t align = 1; align <= SHM_MAX_ALIGN; align *= 2) {
        shm_ref refs[3 * COUNT_OF(sizes)];
        for (size_t i = 0; i < COUNT_OF(refs); i++) {
            size_t size = sizes[i % COUNT_OF(sizes)];
            refs[i] = require_ref(shm_alloc_aligned(heap, size, align));
            require_eq((uintptr_t)shm_ptr(heap, refs[i]) % align, 0);
            require_eq((uintptr_t)shm_ptr(other, refs[i]) % align, 0);
            require_le(size, shm_usable_size(heap, refs[i]));
        }
        for (size_t i = 0; i < COUNT_OF(refs); i++)
            require_ok(shm_free(heap, refs[i]));
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(calloc_zeroes_memory_that_was_used_before)
{
    shm_heap *heap = heap_start("256M");
    for (size_t size = 1; size < 4 * MIB; size += size / 2 + 1) {
        shm_ref refs[8];
        for (int round = 0; round < 3; round++) {
            for (size_t i = 0; i < COUNT_OF(refs); i++) {
                refs[i] = require_ref(shm_calloc(heap, size, 1));
                require(is_zeroed(heap, refs[i], size));
                memset(shm_ptr(heap, refs[i]), 0xff, shm_usable_size(heap, refs[i]));
            }
            for (size_t i = 0; i < COUNT_OF(refs); i++)
                require_ok(shm_free(heap, refs[i]));
            if (round == 1)
                require_ok(shm_flush(heap));
        }
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(calloc_zeroes_a_run_of_returned_dirty_and_fresh_pages)
{
    shm_heap *heap = heap_start("256M");
    shm_ref returned = stamped_alloc(heap, 3 * MIB, 1);
    shm_ref dirty = stamped_alloc(heap, 3 * MIB, 2);
    require_ok(shm_free(heap, returned));
    require_ok(shm_trim(heap));
    require(has_stamp(heap, dirty, 3 * MIB, 2));
    require_ok(shm_free(heap, dirty));
    require_ok(shm_flush(heap));
    require(is_zeroed(heap, require_ref(shm_calloc(heap, 9, MIB)), 9 * MIB));
}
END_TEST

START_TEST(calloc_does_not_touch_fresh_memory)
{
    shm_heap *heap = heap_start("1G");
    require_ref(shm_calloc(heap, 512, MIB));
    require_le(stats_of(heap).resident_bytes, 16 * MIB);
}
END_TEST

START_TEST(realloc_keeps_the_contents_between_any_two_sizes)
{
    static const size_t sizes[] = {0, 1, 8, 9, 24, 25, 1000, 32768, 32769, 100000, MIB, 3 * MIB};
    shm_heap *heap = heap_start("256M");
    for (size_t pair = 0; pair < COUNT_OF(sizes) * COUNT_OF(sizes); pair++) {
        size_t from = sizes[pair / COUNT_OF(sizes)];
        size_t to = sizes[pair % COUNT_OF(sizes)];
        shm_ref before = stamped_alloc(heap, from, pair);
        shm_ref neighbour = stamped_alloc(heap, from, ~pair);
        shm_ref after = require_ref(shm_realloc(heap, before, to));
        require_le(to, shm_usable_size(heap, after));
        require(has_stamp(heap, after, from < to ? from : to, pair));
        require(after == before || !is_live(heap, before));
        stamp(heap, after, to, 0);
        require(has_stamp(heap, neighbour, from, ~pair));
        require_ok(shm_free(heap, after));
        require_ok(shm_free(heap, neighbour));
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(realloc_stays_in_place_where_it_can)
{
    shm_heap *heap = heap_start("256M");
    shm_ref small = require_ref(shm_alloc(heap, 100));
    require_eq(shm_realloc(heap, small, shm_usable_size(heap, small)), small);
    require_eq(shm_realloc(heap, small, 99), small);

    shm_ref large = require_ref(shm_alloc(heap, 40 * MIB));
    require_eq(shm_realloc(heap, large, 4 * MIB), large);
    require_eq(shm_usable_size(heap, large), 4 * MIB);
    require_eq(shm_realloc(heap, large, 30 * MIB), large);
    require_eq(stats_of(heap).live_bytes, 30 * MIB + shm_usable_size(heap, small));
    require_heap_sound();
}
END_TEST

START_TEST(buffers_that_grow_in_small_steps_are_copied_little)
{
    enum { BUFFERS = 4 };
    const size_t most = 2 * MIB;
    shm_ref buffers[BUFFERS] = {0};
    size_t copied = 0;
    shm_heap *heap = heap_start("256M");
    for (size_t size = 64 * KIB; size <= most; size += size / 50) {
        for (size_t i = 0; i < BUFFERS; i++) {
            shm_ref moved = require_ref(shm_realloc(heap, buffers[i], size));
            copied += moved == buffers[i] ? 0 : size;
            require_le(shm_usable_size(heap, moved), size / 5 * 8);
            buffers[i] = moved;
        }
    }
    require_le(copied, 3 * most * BUFFERS);
}
END_TEST

START_TEST(a_failed_realloc_leaves_the_object_untouched)
{
    static const size_t sizes[] = {50, MIB};
    shm_heap *heap = heap_start("16M");
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        shm_ref ref = stamped_alloc(heap, sizes[i], i);
        size_t usable = shm_usable_size(heap, ref);
        require_error(shm_realloc(heap, ref, 16 * MIB + 1), 0, ENOMEM);
        require_error(shm_realloc(heap, ref, SIZE_MAX), 0, ENOMEM);
        require_eq(shm_usable_size(heap, ref), usable);
        require(has_stamp(heap, ref, sizes[i], i));
        require_ok(shm_free(heap, ref));
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(pointers_and_refs_convert_both_ways)
{
    shm_heap *heap = heap_start("64M");
    shm_ref ref = require_ref(shm_alloc(heap, 100));
    char *pointer = shm_ptr(heap, ref);
    require_eq(shm_ref_of(heap, pointer), ref);
    require_eq(shm_ref_of(heap, pointer + 99), ref + 99);
    require(shm_heap_of(pointer + 99) == heap);

    require(shm_ptr(heap, 0) == NULL);
    require_eq(shm_ref_of(heap, NULL), 0);
    require_eq(shm_ref_of(heap, &ref), 0);
    require_eq(shm_ref_of(heap, pointer - ref - 1), 0);
    require_error(shm_heap_of(&ref), NULL, ENOENT);
}
END_TEST

START_TEST(flush_empties_the_cache)
{
    shm_heap *heap = heap_start("64M");
    require_ok(shm_flush(heap));
    shm_ref ref = stamped_alloc(heap, 64, 1);
    require(stats_of(heap).cached_bytes > 0);
    require_ok(shm_flush(heap));
    require_eq(stats_of(heap).cached_bytes, 0);
    require(has_stamp(heap, ref, 64, 1));
    require_ok(shm_free(heap, ref));
    require_heap_empty(heap);
}
END_TEST

START_TEST(statistics_add_up_and_agree_with_shmstat)
{
    shm_heap *heap = heap_start("64M");
    require_ref(shm_alloc(heap, 48));
    require_ok(shm_root_set(heap, "large", require_ref(shm_alloc(heap, MIB))));
    struct shm_stats stats = stats_of(heap);
    require_eq(stats.limit_bytes, 64 * MIB);
    require_eq(stats.live_objects, 2);
    require_eq(stats.live_bytes, MIB + 48);
    require_eq(stats.clients, 1);
    require_eq(stats.roots, 1);
    require_eq(stats.recoveries, 0);
    require_le(stats.live_bytes + stats.cached_bytes, stats.span_bytes);
    require_eq(stats.live_bytes + stats.cached_bytes + stats.overhead_bytes + stats.free_bytes,
               stats.limit_bytes);

    require_eq(shmstat_number("limit_bytes"), stats.limit_bytes);
    require_eq(shmstat_number("live_objects"), stats.live_objects);
    require_eq(shmstat_number("live_bytes"), stats.live_bytes);
    require_eq(shmstat_number("cached_bytes"), stats.cached_bytes);
}
END_TEST

START_TEST(statistics_suit_older_and_newer_callers)
{
    shm_heap *heap = heap_start("64M");
    struct {
        struct shm_stats known;
        uint64_t later;
    } stats;
    memset(&stats, 0xff, sizeof stats);
    require_ok(shm_stats(heap, &stats.known, sizeof stats.known.limit_bytes));
    require_eq(stats.known.limit_bytes, 64 * MIB);
    require_eq(stats.known.resident_bytes, UINT64_MAX);
    require_ok(shm_stats(heap, &stats.known, sizeof stats));
    require_eq(stats.later, 0);
}
END_TEST

/* An optimising compiler makes this call a jump, and the wrapper then has no frame. */
static __attribute__((noinline)) shm_ref wrapper(shm_heap *handle, size_t size)
{
    return shm_alloc_from(handle, size, __builtin_return_address(0));
}

static __attribute__((noinline)) void wrappers_user(shm_heap *handle)
{
    require_ref(wrapper(handle, MIB));
    require_error(wrapper(handle, SIZE_MAX), 0, ENOMEM);
}

START_TEST(the_profile_names_a_wrappers_user_once)
{
    wrappers_user(heap_start("64M"));
    ck_assert_str_eq(run_ok("shmstat --folded | grep -o wrappers_user"), "wrappers_user\n");
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "alloc", every_small_size_gets_the_smallest_of_67_classes_and_its_alignment,
        objects_of_each_class_never_overlap_and_are_counted_exactly,
        large_objects_waste_less_than_a_page_and_may_cross_arenas, size_zero_gives_unique_objects,
        every_alignment_holds_in_every_mapping, calloc_zeroes_memory_that_was_used_before,
        calloc_zeroes_a_run_of_returned_dirty_and_fresh_pages, calloc_does_not_touch_fresh_memory,
        realloc_keeps_the_contents_between_any_two_sizes, realloc_stays_in_place_where_it_can,
        buffers_that_grow_in_small_steps_are_copied_little,
        a_failed_realloc_leaves_the_object_untouched, pointers_and_refs_convert_both_ways,
        flush_empties_the_cache, statistics_add_up_and_agree_with_shmstat,
        statistics_suit_older_and_newer_callers, the_profile_names_a_wrappers_user_once);
}

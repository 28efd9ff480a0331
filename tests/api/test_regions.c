/* Regions: bump allocation, freed at once. */
#include "tests/support/objects.h"

static shm_region *region_new(shm_heap *heap)
{
    shm_region *region = shm_region_new(heap);
    require_msg(region, "shm_region_new: %s", shm_last_error());
    return region;
}

START_TEST(objects_of_any_size_are_aligned_apart_and_gone_with_their_region)
{
    enum { OBJECTS = 3000 };
    shm_heap *heap = heap_start("256M");
    shm_region *regions[] = {region_new(heap), region_new(heap)};
    struct random random = random_stream(0);
    shm_ref refs[OBJECTS];
    size_t sizes[OBJECTS];
    for (size_t i = 0; i < OBJECTS; i++) {
        sizes[i] = random_size(&random, i % 50 ? 4 * KIB : 2 * MIB);
        refs[i] = require_ref(shm_region_alloc(regions[i % 2], sizes[i]));
        require_eq(refs[i] % 16, 0);
        require(i < 2 || refs[i] != refs[i - 2]);
        stamp(heap, refs[i], sizes[i], i);
    }
    require_ok(shm_collect(heap));
    require_heap_sound();
    require_ok(shm_region_free(regions[0]));
    for (size_t i = 0; i < OBJECTS; i++) {
        require_eq(shm_lifetime_of(heap, refs[i]), i % 2 ? SHM_LIFETIME_REGION : SHM_LIFETIME_NONE);
        if (i % 2) {
            require_le(sizes[i], shm_usable_size(heap, refs[i]));
            require(has_stamp(heap, refs[i], sizes[i], i));
        }
    }
    require_ok(shm_region_free(regions[1]));
    require_ok(shm_region_free(NULL));
    require_heap_empty(heap);
}
END_TEST

START_TEST(only_the_start_of_a_region_object_is_an_object)
{
    shm_heap *heap = heap_start("16M");
    for (size_t size = 32; size <= 256; size *= 2) {
        shm_region *region = region_new(heap);
        shm_ref ref = require_ref(shm_region_alloc(region, size));
        require_eq(shm_usable_size(heap, ref), size);
        require(!is_live(heap, ref + 16) && !is_live(heap, ref + size));
        for (int i = 0; i < 10; i++)
            require_ref(shm_region_alloc(region, 16));
        require_eq(stats_of(heap).live_objects, 11);
        require_eq(stats_of(heap).live_bytes, size + 160);
        require_ok(shm_region_free(region));
    }
}
END_TEST

START_TEST(a_region_fills_the_heap_and_gives_it_all_back)
{
    shm_heap *heap = heap_start("32M");
    shm_region *region = region_new(heap);
    require_error(shm_region_alloc(region, SIZE_MAX), 0, ENOMEM);
    require_error(shm_region_alloc(region, SIZE_MAX - 16), 0, ENOMEM);
    size_t allocated = 0;
    while (shm_region_alloc(region, KIB))
        allocated += KIB;
    require_eq(errno, ENOMEM);
    require_le(32 * MIB * 80 / 100, allocated);
    require_ok(shm_region_free(region));
    require_le(32 * 80 / 100, chain_alloc(heap_attach(NULL, 0), MIB, SIZE_MAX).length);
    require_heap_sound();
}
END_TEST

START_TEST(many_small_regions_live_at_once)
{
    static shm_region *regions[2000];
    shm_heap *heap = heap_start("256M");
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        regions[i] = region_new(heap);
        require_ref(shm_region_alloc(regions[i], 100));
    }
    for (size_t i = 0; i < COUNT_OF(regions); i++)
        require_ok(shm_region_free(regions[i * 377 % COUNT_OF(regions)]));
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_fork_child_may_write_to_its_parents_region_but_does_not_own_it)
{
    shm_heap *heap = heap_start("16M");
    shm_region *region = region_new(heap);
    shm_ref ref = require_ref(shm_region_alloc(region, 100));
    pid_t child;
    IN_CHILD (child) {
        stamp(heap, ref, 100, 1);
        require_error(shm_region_alloc(region, 100), 0, EINVAL);
        require_ok(shm_region_free(region));
        stamp(heap, require_ref(shm_region_alloc(region_new(heap), 100)), 100, 2);
    }
    child_join(child);
    wait_for_clients(heap, 1);
    require(is_live(heap, ref) && has_stamp(heap, ref, 100, 1));
    require_ref(shm_region_alloc(region, 100));
    require_ok(shm_region_free(region));
    require_heap_empty(heap);
}
END_TEST

START_TEST(memory_that_a_region_used_is_zeroed_for_calloc)
{
    shm_heap *heap = heap_start("16M");
    shm_region *region = region_new(heap);
    for (size_t i = 0; i < 1000; i++)
        stamp(heap, require_ref(shm_region_alloc(region, 4000)), 4000, i);
    require_ok(shm_region_free(region));
    for (size_t size = 100; size <= 4 * MIB; size *= 2)
        require(is_zeroed(heap, require_ref(shm_calloc(heap, 1, size)), size));
}
END_TEST

int main(void)
{
    return RUN_TESTS("regions", objects_of_any_size_are_aligned_apart_and_gone_with_their_region,
                     only_the_start_of_a_region_object_is_an_object,
                     a_region_fills_the_heap_and_gives_it_all_back, many_small_regions_live_at_once,
                     a_fork_child_may_write_to_its_parents_region_but_does_not_own_it,
                     memory_that_a_region_used_is_zeroed_for_calloc);
}

/* Mistakes with manual objects give the documented error and leave the heap sound. */
#include "tests/support/objects.h"

static const size_t SIZES[] = {8, 24, 48, 1000, 8 * KIB, 20000, 100 * KIB, 3 * MIB};

/* Every call that takes a manual object refuses `ref`, and the free is counted. */
static void require_not_an_object(shm_heap *heap, shm_ref ref)
{
    struct shm_stats before = stats_of(heap);
    require_error(shm_free(heap, ref), -1, EINVAL);
    require_eq(stats_of(heap).bad_frees, before.bad_frees + 1);
    require_error(shm_realloc(heap, ref, 100), 0, EINVAL);
    require_error(shm_usable_size(heap, ref), 0, EINVAL);
    require_error(shm_root_set(heap, "bad", ref), -1, EINVAL);
    require_error(shm_root_cas(heap, "bad", 0, ref), -1, EINVAL);
    require_eq(shm_lifetime_of(heap, ref), SHM_LIFETIME_NONE);
    struct shm_stats after = stats_of(heap);
    require_eq(after.live_objects, before.live_objects);
    require_eq(after.live_bytes, before.live_bytes);
}

START_TEST(a_double_free_is_refused_whoever_makes_either_free)
{
    shm_heap *handles[] = {heap_start("64M"), heap_attach(NULL, 0)};
    for (size_t i = 0; i < COUNT_OF(SIZES); i++) {
        for (unsigned variant = 0; variant < 8; variant++) {
            shm_ref ref = require_ref(shm_alloc(handles[0], SIZES[i]));
            require_ok(shm_free(handles[variant & 1], ref));
            if (variant & 2)
                require_ok(shm_flush(handles[0]));
            require_not_an_object(handles[variant >> 2], ref);
        }
    }
    require_eq(stats_of(handles[0]).live_objects, 0);
    require_eq(shmstat_number("bad_frees"), stats_of(handles[0]).bad_frees);
    require_heap_sound();
}
END_TEST

START_TEST(a_double_free_never_hands_one_slot_out_twice)
{
    shm_heap *heap = heap_start("64M");
    shm_ref ref = require_ref(shm_alloc(heap, 64));
    require_ok(shm_free(heap, ref));
    require_error(shm_free(heap, ref), -1, EINVAL);
    struct chain chain = chain_alloc(heap, 64, 10000);
    require_eq(stats_of(heap).live_objects, chain.length);
    chain_free(heap, chain.head);
}
END_TEST

START_TEST(an_interior_reference_is_refused)
{
    shm_heap *handles[] = {heap_start("64M"), heap_attach(NULL, 0)};
    for (size_t i = 0; i < COUNT_OF(SIZES); i++) {
        size_t size = SIZES[i];
        shm_ref ref = stamped_alloc(handles[0], size, i);
        const size_t offsets[] = {1, 4, 7, 8, 16, size / 2, size - 8, size - 1, 8 * KIB};
        for (size_t at = 0; at < 2 * COUNT_OF(offsets); at++)
            if (offsets[at / 2] > 0 && offsets[at / 2] < size)
                require_not_an_object(handles[at % 2], ref + offsets[at / 2]);
        require(has_stamp(handles[0], ref, size, i));
        require_ok(shm_free(handles[0], ref));
    }
    require_heap_sound();
}
END_TEST

START_TEST(only_the_one_live_object_of_a_heap_can_be_freed)
{
    shm_heap *heap = heap_start("64M");
    shm_ref only = stamped_alloc(heap, 48, 1);
    require_ok(shm_root_set(heap, "a root, whose record is not a user's object", only));
    require_ok(shm_root_set(heap, "another", only));
    for (shm_ref ref = only - 256 * KIB; ref != only + 256 * KIB; ref += 8)
        if (ref != only && ref != 0)
            require_error(shm_free(heap, ref), -1, EINVAL);
    require_eq(shm_root_get(heap, "another"), only);
    require(has_stamp(heap, only, 48, 1));
    require_heap_sound();
}
END_TEST

START_TEST(wild_and_out_of_range_references_are_refused)
{
    shm_heap *heap = heap_start("64M");
    shm_ref ref = require_ref(shm_alloc(heap, 64));
    require_not_an_object(heap, UINT64_MAX);
    require_not_an_object(heap, UINT64_MAX - 7);
    require_not_an_object(heap, (uintptr_t)shm_ptr(heap, ref));
    for (unsigned bit = 0; bit < 64; bit++) {
        require_not_an_object(heap, ref ^ (uint64_t)1 << bit ? ref ^ (uint64_t)1 << bit : 1);
        if ((uint64_t)1 << bit != ref)
            require_not_an_object(heap, (uint64_t)1 << bit);
    }
    require_ok(shm_free(heap, ref));
    require_heap_sound();
}
END_TEST

START_TEST(wild_frees_do_not_make_the_heap_grow)
{
    shm_heap *heap = heap_start("64G");
    shm_ref first = require_ref(shm_alloc(heap, 64));
    uint64_t resident = stats_of(heap).resident_bytes;
    struct random random = random_stream(0);
    for (int i = 0; i < 20000; i++) {
        shm_ref wild = first + 8 + 8 * random_below(&random, 8 * GIB);
        require_error(shm_free(heap, wild), -1, EINVAL);
        require_eq(shm_lifetime_of(heap, wild), SHM_LIFETIME_NONE);
    }
    require_le(stats_of(heap).resident_bytes, resident + 4 * MIB);
}
END_TEST

START_TEST(impossible_sizes_are_enomem)
{
    static const size_t sizes[] = {
        SIZE_MAX,         SIZE_MAX - 7,    SIZE_MAX - 8 * KIB,           SIZE_MAX - 2 * MIB,
        SIZE_MAX / 2 + 1, (size_t)1 << 45, ((size_t)1 << 45) + 64 * KIB, 4 * GIB + 8,
        64 * MIB + 1};
    shm_heap *heap = heap_start("64M");
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        require_error(shm_alloc(heap, sizes[i]), 0, ENOMEM);
        require_error(shm_calloc(heap, 1, sizes[i]), 0, ENOMEM);
        require_error(shm_realloc(heap, 0, sizes[i]), 0, ENOMEM);
        require_error(shm_alloc_aligned(heap, sizes[i], 64), 0, ENOMEM);
        require_error(shm_alloc_aligned(heap, sizes[i], SHM_MAX_ALIGN), 0, ENOMEM);
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(calloc_refuses_a_product_that_overflows)
{
    shm_heap *heap = heap_start("64M");
    require_error(shm_calloc(heap, SIZE_MAX, SIZE_MAX), 0, ENOMEM);
    require_error(shm_calloc(heap, 4 * GIB, 4 * GIB), 0, ENOMEM);
    require_error(shm_calloc(heap, SIZE_MAX / 2 + 2, 2), 0, ENOMEM);
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_bad_alignment_is_einval)
{
    static const size_t alignments[] = {0,       3, 24, 4097, 2 * SHM_MAX_ALIGN, SIZE_MAX / 2 + 1,
                                        SIZE_MAX};
    shm_heap *heap = heap_start("64M");
    for (size_t i = 0; i < COUNT_OF(alignments); i++) {
        require_error(shm_alloc_aligned(heap, 100, alignments[i]), 0, EINVAL);
        require_contains(shm_last_error(), "power of two");
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(a_null_handle_is_einval_in_every_call)
{
    struct shm_stats stats;
    for (int warm = 0; warm < 2; warm++) {
        require_error(shm_alloc(NULL, 64), 0, EINVAL);
        require_error(shm_calloc(NULL, 1, 64), 0, EINVAL);
        require_error(shm_alloc_aligned(NULL, 64, 64), 0, EINVAL);
        require_error(shm_realloc(NULL, 0, 64), 0, EINVAL);
        require_error(shm_free(NULL, 64), -1, EINVAL);
        require_error(shm_usable_size(NULL, 64), 0, EINVAL);
        require_error(shm_lifetime_of(NULL, 64), SHM_LIFETIME_NONE, EINVAL);
        require_error(shm_ref_of(NULL, &stats), 0, EINVAL);
        require_error(shm_heap_path(NULL), NULL, EINVAL);
        require_error(shm_heap_id(NULL), 0, EINVAL);
        require_error(shm_flush(NULL), -1, EINVAL);
        require_error(shm_root_set(NULL, "name", 0), -1, EINVAL);
        require_error(shm_root_get(NULL, "name"), 0, EINVAL);
        require_error(shm_root_wait(NULL, "name", -1), 0, EINVAL);
        require_error(shm_root_hold(NULL, "name", -1), 0, EINVAL);
        require_error(shm_root_list(NULL, NULL, NULL), -1, EINVAL);
        require_error(shm_new(NULL, 64, 0), 0, EINVAL);
        require_error(shm_hold(NULL, 64), -1, EINVAL);
        require_error(shm_release(NULL, 64), -1, EINVAL);
        require_error(shm_enter(NULL), -1, EINVAL);
        require_error(shm_leave(NULL), -1, EINVAL);
        require_error(shm_nrefs(NULL, 64), 0, EINVAL);
        require_error(shm_load(NULL, 64, 0), 0, EINVAL);
        require_error(shm_store(NULL, 64, 0, 0), -1, EINVAL);
        require_error(shm_set_finalizer(NULL, 64, 0), -1, EINVAL);
        require_error(shm_collect(NULL), -1, EINVAL);
        require_error(shm_chan_new(NULL, 1), 0, EINVAL);
        require_error(shm_chan_send(NULL, 64, 64, -1), -1, EINVAL);
        require_error(shm_chan_recv(NULL, 64, -1), 0, EINVAL);
        require_error(shm_chan_close(NULL, 64), -1, EINVAL);
        require_error(shm_region_new(NULL), NULL, EINVAL);
        require_error(shm_region_alloc(NULL, 64), 0, EINVAL);
        require_error(shm_stats(NULL, &stats, sizeof stats), -1, EINVAL);
        require_error(shm_trim(NULL), -1, EINVAL);
        require_error(shm_set_limit(NULL, GIB), -1, EINVAL);
        require_error(shm_set_gc_percent(NULL, 100), -1, EINVAL);
        require_error(shm_reconnect(NULL), -1, EINVAL);
        require_error(shm_detach(NULL), -1, EINVAL);
        require_contains(shm_last_error(), "shm_attach");
        if (!warm)
            churn(heap_start("16M"), 0, 100);
    }
}
END_TEST

START_TEST(overruns_and_writes_to_freed_objects_spare_the_allocators_records)
{
    enum { COPIES = 20, OVERRUN = 16 * KIB };
    shm_heap *heap = heap_start("256M");
    shm_ref refs[COPIES * COUNT_OF(SIZES)];
    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        refs[i] = require_ref(shm_alloc(heap, SIZES[i / COPIES] % MIB + 8));
        require_ok(shm_root_set(heap, text_of("root %zu", i), refs[i]));
    }
    for (size_t i = 0; i < COUNT_OF(refs); i += 2)
        require_ok(shm_free(heap, refs[i]));
    for (size_t i = 0; i < COUNT_OF(refs); i++)
        stamp(heap, refs[i], SIZES[i / COPIES] % MIB + OVERRUN, i);

    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        require_eq(shm_root_get(heap, text_of("root %zu", i)), refs[i]);
        require_ok(shm_root_remove(heap, text_of("root %zu", i)));
    }
    require_heap_sound();
    churn(heap, 0, 5000);
    for (size_t i = 1; i < COUNT_OF(refs); i += 2)
        require_ok(shm_free(heap, refs[i]));
    require_heap_empty(heap);
}
END_TEST

int main(void)
{
    return RUN_TESTS("misuse", a_double_free_is_refused_whoever_makes_either_free,
                     a_double_free_never_hands_one_slot_out_twice, an_interior_reference_is_refused,
                     only_the_one_live_object_of_a_heap_can_be_freed,
                     wild_and_out_of_range_references_are_refused,
                     wild_frees_do_not_make_the_heap_grow, impossible_sizes_are_enomem,
                     calloc_refuses_a_product_that_overflows, a_bad_alignment_is_einval,
                     a_null_handle_is_einval_in_every_call,
                     overruns_and_writes_to_freed_objects_spare_the_allocators_records);
}

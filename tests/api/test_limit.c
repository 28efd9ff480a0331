/* The limit, growth and trimming: memory is never stuck in a size or in a process. */
#include "tests/support/objects.h"

#include <stdatomic.h>

START_TEST(memory_freed_between_two_idle_processes_serves_a_third_at_once)
{
    shm_heap *heap = heap_start("256M");
    struct pipe_box filled = mailbox_new();
    struct pipe_box freed = mailbox_new();
    pid_t filler;
    IN_CHILD (filler) {
        struct chain chain = chain_alloc(heap, 64, SIZE_MAX);
        require_le(256 * MIB * 85 / 100, chain.length * 64);
        mailbox_send(filled, chain.head);
        sleep_until_killed();
    }
    pid_t freer;
    IN_CHILD (freer) {
        chain_free(heap, mailbox_receive(filled));
        mailbox_send(freed, 0);
        sleep_until_killed();
    }
    mailbox_receive(freed);
    require_le(256 * 80 / 100 + 1, chain_alloc(heap, MIB, SIZE_MAX).length);
    require_heap_sound();
}
END_TEST

START_TEST(the_allocating_client_sweeps_before_it_says_enomem)
{
    static const size_t sizes[] = {64, MIB, 3000, 16, 40000, 20000, 8 * KIB, 256};
    pid_t keeper = shmd_start(NULL, "--limit 32M");
    shm_heap *handles[] = {heap_attach(NULL, 0), heap_attach(NULL, 0)};
    shmd_kill(keeper);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        struct chain chain = chain_alloc(handles[0], sizes[i], SIZE_MAX);
        require_contains(shm_last_error(), "limit");
        struct shm_stats stats = stats_of(handles[0]);
        require_le(32 * MIB * 80 / 100, stats.live_bytes);
        require_le(stats.live_bytes + stats.overhead_bytes, stats.limit_bytes);
        chain_free(handles[i / 2 % 2], chain.head);
    }
}
END_TEST

START_TEST(a_full_heap_reuses_every_single_slot_that_is_freed)
{
    shm_heap *heap = heap_start("8M");
    shm_heap *other = heap_attach(NULL, 0);
    require_ok(shm_free(other, require_ref(shm_alloc(other, 64))));
    require_ok(shm_flush(other));
    struct chain chain = chain_alloc(heap, 64, SIZE_MAX);
    size_t holes = 0;
    for (size_t i = 0; chain.head; i++) {
        shm_ref ref = chain.head;
        chain.head = *words_of(heap, ref);
        if (i % 301 == 0) {
            require_ok(shm_free(other, ref));
            holes++;
        }
    }
    require_ok(shm_flush(other));
    require_le(holes, chain_alloc(heap, 64, SIZE_MAX).length);
}
END_TEST

START_TEST(an_idle_thread_keeps_at_most_16_mib)
{
    shm_heap *heap = heap_start("1G");
    shm_ref chains[128];
    size_t count = 0;
    for (size_t size = 64; size <= MIB; size += size / 8)
        chains[count++] = chain_alloc(heap, size, MIB / size).head;
    shm_heap *other = heap_attach(NULL, 0);
    for (size_t i = 0; i < count; i++)
        chain_free(i % 2 ? heap : other, chains[i]);
    require_ok(shm_detach(other));
    require_le(stats_of(heap).cached_bytes, 16 * MIB);
}
END_TEST

START_TEST(many_idle_processes_leave_most_of_a_small_heap_to_the_rest)
{
    shm_heap *heap = heap_start("64M");
    struct pipe_box idle = mailbox_new();
    for (unsigned i = 0; i < 16; i++) {
        pid_t child;
        IN_CHILD (child) {
            churn(heap, i, 2000);
            mailbox_send(idle, 0);
            sleep_until_killed();
        }
        mailbox_receive(idle);
    }
    require_le(32, chain_alloc(heap, MIB, SIZE_MAX).length);
}
END_TEST

START_TEST(freed_neighbours_coalesce_into_one_run)
{
    enum { PIECES = 1000, COPRIME = 377 };
    shm_heap *heap = heap_start("128M");
    shm_ref pieces[PIECES];
    for (size_t i = 0; i < PIECES; i++)
        pieces[i] = require_ref(shm_alloc(heap, 104 * KIB));
    for (size_t i = 0; i < PIECES; i++)
        require_ok(shm_free(heap, pieces[i * COPRIME % PIECES]));
    require_ok(shm_free(heap, require_ref(shm_calloc(heap, 110, MIB))));
    require_heap_empty(heap);
}
END_TEST

START_TEST(resident_memory_stays_within_the_limit_as_sizes_change)
{
    shm_heap *heap = heap_start("32M");
    for (size_t size = 64 * KIB; size <= 4 * MIB; size *= 4) {
        struct chain chain = chain_alloc(heap, size, SIZE_MAX);
        require_le(1, chain.length);
        for (shm_ref ref = chain.head; ref; ref = *words_of(heap, ref))
            memset(words_of(heap, ref) + 1, 1, size - 8);
        /* Every other object stays, so the holes are too small for the next size. */
        for (shm_ref ref = chain.head; ref;) {
            shm_ref next = *words_of(heap, ref);
            require_ok(shm_free(heap, ref));
            ref = next ? *words_of(heap, next) : 0;
        }
    }
    WAIT_UNTIL(stats_of(heap).resident_bytes <= 32 * MIB);
}
END_TEST

START_TEST(the_limit_can_be_raised_and_lowered_but_not_below_what_is_in_use)
{
    shm_heap *heap = heap_start("16M");
    require_error(shm_alloc(heap, 20 * MIB), 0, ENOMEM);
    run_ok("shmctl limit 128M");
    shm_ref ref = require_ref(shm_calloc(heap, 100, MIB));
    require_error(shm_set_limit(heap, 64 * MIB), -1, EBUSY);
    require_error(shm_set_limit(heap, MIB - 1), -1, ERANGE);
    require_error(shm_set_limit(heap, UINT64_MAX), -1, ERANGE);
    require_eq(stats_of(heap).limit_bytes, 128 * MIB);
    require_ok(shm_free(heap, ref));
    require_ok(shm_set_limit(heap, 8 * MIB));
    require_error(shm_alloc(heap, 8 * MIB + 1), 0, ENOMEM);
    require_heap_empty(heap);
}
END_TEST

START_TEST(an_object_too_big_to_move_grows_over_a_neighbour_that_is_only_cached)
{
    shm_heap *heap = heap_start("64M");
    shm_ref big = require_ref(shm_calloc(heap, 40, MIB));
    shm_ref neighbour = require_ref(shm_alloc(heap, MIB));
    require_eq(neighbour, big + 40 * MIB);
    require_ok(shm_free(heap, neighbour));
    require_eq(shm_realloc(heap, big, 41 * MIB), big);
    require_eq(shm_usable_size(heap, big), 41 * MIB);
    require_heap_sound();
}
END_TEST

START_TEST(an_object_that_shrinks_by_a_quarter_makes_room_in_a_crowded_heap)
{
    shm_heap *heap = heap_start("64M");
    shm_ref big = require_ref(shm_calloc(heap, 60, MIB));
    require_eq(shm_realloc(heap, big, 45 * MIB), big);
    require_eq(shm_usable_size(heap, big), 45 * MIB);
    require_ref(shm_calloc(heap, 15, MIB));
    require_heap_sound();
}
END_TEST

START_TEST(the_smallest_heap_is_usable)
{
    shm_heap *heap = heap_start("1M");
    require_ok(shm_root_set(heap, "name", require_ref(shm_alloc(heap, 100))));
    require_ref(shm_new(heap, 100, 1));
    require_le(1000, chain_alloc(heap, 64, SIZE_MAX).length);
    require_heap_sound();
}
END_TEST

enum { GROWTH_STEPS = 8 * GIB / (32 * MIB) };

static void read_while_it_grows(shm_heap *heap, _Atomic shm_ref *published)
{
    const uint64_t *pointers[GROWTH_STEPS];
    for (size_t known = 0; known < GROWTH_STEPS; known++) {
        WAIT_UNTIL(published[known]);
        pointers[known] = words_of(heap, published[known]);
        for (size_t i = 0; i <= known; i++)
            require_eq(*pointers[i], i + 1);
    }
}

START_TEST(a_heap_grows_to_8_gib_under_readers_whose_pointers_stay_valid)
{
    shm_heap *heap = heap_start("9G");
    shm_heap *handles[] = {heap, heap_attach(NULL, SHM_ATTACH_READONLY)};
    _Atomic shm_ref *published = shared_memory(GROWTH_STEPS * sizeof *published);
    pid_t readers[COUNT_OF(handles)];
    for (size_t i = 0; i < COUNT_OF(readers); i++) {
        IN_CHILD (readers[i]) {
            read_while_it_grows(handles[i], published);
        }
    }
    for (size_t i = 0; i < GROWTH_STEPS; i++) {
        shm_ref ref = require_ref(shm_alloc(heap, 32 * MIB));
        *words_of(heap, ref) = i + 1;
        published[i] = ref;
    }
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        child_join(readers[i]);
    require_eq(stats_of(heap).live_bytes, 8 * GIB);
    require_le(stats_of(heap).resident_bytes, 64 * MIB); /* only the first is backed in vain */
    require_heap_sound();
}
END_TEST

/* Touches 96 MiB in small and large objects, frees it all, and gives the peak resident size. */
static uint64_t use_and_free(shm_heap *heap)
{
    shm_ref small = chain_alloc(heap, 1024, 48 * KIB).head;
    shm_ref large = stamped_alloc(heap, 48 * MIB, 1);
    uint64_t peak = stats_of(heap).resident_bytes;
    require_le(96 * MIB, peak);
    chain_free(heap, small);
    require_ok(shm_free(heap, large));
    require_ok(shm_flush(heap));
    return peak;
}

START_TEST(trim_returns_free_pages_and_spares_live_ones)
{
    shm_heap *heap = heap_start("256M");
    require_le(stats_of(heap).resident_bytes, 2 * MIB - 1);
    shm_ref kept = stamped_alloc(heap, 100, 1);
    uint64_t peak = use_and_free(heap);
    run_ok("shmctl trim");
    struct shm_stats stats = stats_of(heap);
    require_le(stats.resident_bytes, peak * 3 / 100);
    require_le(90 * MIB, stats.returned_bytes);
    require(has_stamp(heap, kept, 100, 1));
    require_heap_sound();
}
END_TEST

START_TEST(trimming_a_busy_heap_damages_no_object)
{
    shm_heap *heap = heap_start("256M");
    pid_t worker;
    IN_CHILD (worker) {
        for (unsigned round = 0; round < 100; round++) {
            churn(heap, round, 300);
            require_ok(shm_flush(heap));
        }
    }
    while (process_runs(worker))
        require_ok(shm_trim(heap));
    child_join(worker);
    require_heap_empty(heap);
}
END_TEST

START_TEST(an_idle_heap_returns_its_pages_by_itself)
{
    shm_heap *heap = heap_start("256M");
    uint64_t peak = use_and_free(heap);
    WAIT_UNTIL(stats_of(heap).resident_bytes <= peak * 3 / 100);
    require_heap_empty(heap);
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "limit", memory_freed_between_two_idle_processes_serves_a_third_at_once,
        the_allocating_client_sweeps_before_it_says_enomem,
        a_full_heap_reuses_every_single_slot_that_is_freed, an_idle_thread_keeps_at_most_16_mib,
        many_idle_processes_leave_most_of_a_small_heap_to_the_rest,
        freed_neighbours_coalesce_into_one_run,
        resident_memory_stays_within_the_limit_as_sizes_change,
        the_limit_can_be_raised_and_lowered_but_not_below_what_is_in_use,
        an_object_too_big_to_move_grows_over_a_neighbour_that_is_only_cached,
        an_object_that_shrinks_by_a_quarter_makes_room_in_a_crowded_heap,
        the_smallest_heap_is_usable, a_heap_grows_to_8_gib_under_readers_whose_pointers_stay_valid,
        trim_returns_free_pages_and_spares_live_ones, trimming_a_busy_heap_damages_no_object,
        an_idle_heap_returns_its_pages_by_itself);
}

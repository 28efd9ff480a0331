/* A heap with no free page still has the free slots of other classes. */
#include "tests/support/objects.h"

enum { MOST_OBJECTS = 1 << 16, WIDE = 1024 };

static shm_heap *heap;

/* Takes every page for objects of one size, and frees every other one. With `nrefs` they are
 * collected. Returns how many it freed. */
static size_t fragment(size_t size, size_t nrefs)
{
    static shm_ref refs[MOST_OBJECTS];
    size_t count = 0;
    heap = heap_start("2M");
    while ((refs[count] = nrefs ? shm_new(heap, size, nrefs) : shm_alloc(heap, size)))
        require_le(++count, MOST_OBJECTS - 1);
    require_contains(shm_last_error(), "is in use");
    for (size_t i = 1; i < count; i += 2)
        require_ok(nrefs ? shm_release(heap, refs[i]) : shm_free(heap, refs[i]));
    return count / 2;
}

static void require_fragmented(shm_ref refused)
{
    require_eq(refused, 0);
    require_eq(errno, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_FULL);
    require_contains(shm_last_error(), "fragmented");
}

/* The spans are those of manual objects, and then those that the collector scans. */
START_TEST(manual_objects_take_wider_slots_before_any_is_refused)
{
    size_t holes = fragment(WIDE, (size_t)_i);
    struct chain chain = chain_alloc(heap, 100, SIZE_MAX);
    require_le(holes, chain.length);
    require_heap_sound();
    chain_free(heap, chain.head);
    shm_ref zeroed = require_ref(shm_calloc(heap, 3, 100));
    require(is_zeroed(heap, zeroed, 300));
    stamp(heap, zeroed, 300, 1);
    shm_ref moved = require_ref(shm_realloc(heap, zeroed, 40));
    require(has_stamp(heap, moved, 40, 1));
    require_ok(shm_free(heap, moved));
    require_eq(stats_of(heap).bad_frees, 0);
    require_heap_sound();
}
END_TEST

START_TEST(collected_objects_keep_their_own_references_in_wider_slots)
{
    fragment(WIDE, WIDE / sizeof(shm_ref));
    uint64_t before = live_after_collection(heap);
    shm_ref node = require_ref(shm_new(heap, 24, 1));
    shm_ref tiny = stamped_new(heap, 4, 1), leaf = stamped_new(heap, 100, 2);
    require_eq(shm_usable_size(heap, tiny), WIDE);
    require_ok(shm_store(heap, node, 0, tiny));
    require_error(shm_store(heap, node, 1, tiny), -1, EINVAL);
    require_error(shm_store(heap, leaf, 0, tiny), -1, EINVAL);
    words_of(heap, node)[1] = leaf; /* which is no reference word */
    require_ok(shm_release(heap, tiny));
    require_ok(shm_release(heap, leaf));
    require_eq(live_after_collection(heap), before + 2);
    require(has_stamp(heap, tiny, 4, 1));
    require_heap_sound();
}
END_TEST

START_TEST(a_channel_works_in_a_wider_slot)
{
    fragment(WIDE, 1);
    shm_ref chan = require_ref(shm_chan_new(heap, 1)), message = stamped_new(heap, 100, 1);
    require_ok(shm_chan_send(heap, chan, message, 0));
    require_error(shm_chan_send(heap, chan, message, 0), -1, ETIMEDOUT);
    require_ok(shm_release(heap, message));
    require_ok(shm_collect(heap));
    require(has_stamp(heap, require_ref(shm_chan_recv(heap, chan, 0)), 100, 1));
    require_heap_sound();
}
END_TEST

START_TEST(a_wider_slot_is_aligned_as_the_object_needs)
{
    fragment(208, 0);
    for (int i = 0; i < 100; i++)
        require_eq(require_ref(shm_alloc(heap, 32)) % 16, 0);
    require_fragmented(shm_alloc_aligned(heap, 64, 64));
}
END_TEST

START_TEST(a_refusal_says_that_the_heap_is_fragmented_if_no_free_slot_will_do)
{
    fragment(WIDE, 0);
    require_fragmented(shm_alloc(heap, 2 * WIDE));
    require_fragmented(shm_alloc(heap, 100 * KIB));
    require_fragmented(shm_new(heap, 100, 1)); /* The collector does not scan these spans. */
}
END_TEST

static void replace_at_random(shm_ref table, size_t slots, uint64_t stream)
{
    struct random random = random_stream(stream);
    for (size_t i = 0; i < (soaking() ? 2000000 : 30000); i++) {
        shm_ref item = require_ref(shm_new(heap, 16 + random_below(&random, 992), 0));
        require_ok(shm_store(heap, table, random_below(&random, slots), item));
        require_ok(shm_release(heap, item));
    }
}

/* The survivors of each cycle lie all over the heap, so few spans become empty. */
START_TEST(no_size_is_refused_while_half_of_the_heap_is_garbage)
{
    enum { WORKERS = 4, SLOTS = 4 * MIB / 512 };
    pid_t workers[WORKERS];
    heap = heap_start("8M");
    shm_ref table = require_ref(shm_new(heap, SLOTS * sizeof(shm_ref), SLOTS));
    for (size_t i = 0; i < WORKERS; i++)
        IN_CHILD (workers[i])
            replace_at_random(table, SLOTS, i);
    for (size_t i = 0; i < WORKERS; i++)
        child_join(workers[i]);
    require_heap_sound();
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("fragmented");
    TCase *tests = add_case(suite, "fragmented");
    tcase_add_loop_test(tests, manual_objects_take_wider_slots_before_any_is_refused, 0, 2);
    tcase_add_test(tests, collected_objects_keep_their_own_references_in_wider_slots);
    tcase_add_test(tests, a_channel_works_in_a_wider_slot);
    tcase_add_test(tests, a_wider_slot_is_aligned_as_the_object_needs);
    tcase_add_test(tests, a_refusal_says_that_the_heap_is_fragmented_if_no_free_slot_will_do);
    tcase_add_test(tests, no_size_is_refused_while_half_of_the_heap_is_garbage);
    return run_suite(suite);
}

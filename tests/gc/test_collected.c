/* Collected objects: what keeps them alive, and what misuse does. */
#include "heap/base/heap.h"
#include "tests/support/objects.h"

START_TEST(a_new_object_is_zeroed_even_where_garbage_lay)
{
    shm_heap *heap = heap_start("256M");
    for (size_t round = 0; round < 4; round++) {
        for (size_t size = 0; size < 2 * MIB; size += size / 4 + 1) {
            size_t nrefs = round % 2 ? size / 16 : 0;
            shm_ref ref = require_ref(shm_new(heap, size, nrefs));
            size_t usable = shm_usable_size(heap, ref);
            require_le(size, usable);
            require(is_zeroed(heap, ref, size));
            require_eq(shm_lifetime_of(heap, ref), SHM_LIFETIME_COLLECTED);
            require_eq(shm_nrefs(heap, ref), nrefs);
            memset(words_of(heap, ref) + nrefs, 0xff, size - 8 * nrefs);
            require_ok(shm_release(heap, ref));
        }
        require_eq(live_after_collection(heap), 0);
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(every_usable_byte_may_be_written_without_harming_the_references)
{
    shm_heap *heap = heap_start("64M");
    for (size_t size = 8; size < 100 * KIB; size += size / 8) {
        shm_ref ref = require_ref(shm_new(heap, size, 1));
        memset(words_of(heap, ref) + 1, 0xff, shm_usable_size(heap, ref) - 8);
        require_eq(shm_nrefs(heap, ref), 1);
    }
    require_ok(shm_collect(heap));
    require_heap_sound();
}
END_TEST

START_TEST(holds_are_counted)
{
    enum { HOLDS = 70000 };
    shm_heap *heap = heap_start("16M");
    shm_ref ref = stamped_new(heap, 100, 1);
    for (int i = 0; i < HOLDS; i++)
        require_ok(shm_hold(heap, ref));
    for (int i = 0; i < HOLDS; i++)
        require_ok(shm_release(heap, ref));
    require_eq(live_after_collection(heap), 1);
    require(has_stamp(heap, ref, 100, 1));
    require_ok(shm_release(heap, ref));
    require_error(shm_release(heap, ref), -1, EINVAL);
    require_eq(live_after_collection(heap), 0);
    require_error(shm_hold(heap, ref), -1, EINVAL);
}
END_TEST

START_TEST(holds_belong_to_a_handle)
{
    shm_heap *maker = heap_start("16M");
    shm_heap *other = heap_attach(NULL, 0);
    shm_ref ref = require_ref(shm_new(maker, 100, 0));
    require_error(shm_release(other, ref), -1, EINVAL);
    require_ok(shm_hold(other, ref));
    require_ok(shm_release(maker, ref));
    require_eq(live_after_collection(maker), 1);
    require_ok(shm_release(other, ref));
    require_eq(live_after_collection(maker), 0);
}
END_TEST

START_TEST(holds_can_be_taken_and_inherited_in_a_full_heap)
{
    shm_heap *heap = heap_start("8M");
    shm_ref ref = require_ref(shm_new(heap, 100, 0));
    fill_to_the_limit(heap);
    require_ok(shm_hold(heap_attach(NULL, 0), ref));
    pid_t child;
    IN_CHILD (child) {
        require_ok(shm_release(heap, ref));
    }
    child_join(child);
    require_heap_sound();
}
END_TEST

START_TEST(a_fork_child_has_a_copy_of_the_holds_before_its_first_call)
{
    enum { OBJECTS = 5000 };
    shm_heap *heap = heap_start("64M");
    shm_ref refs[OBJECTS];
    for (size_t i = 0; i < OBJECTS; i++)
        refs[i] = stamped_new(heap, 32, i);
    require_ok(shm_hold(heap, refs[0]));
    struct pipe_box collected = mailbox_new();
    pid_t child;
    IN_CHILD (child) {
        mailbox_receive(collected);
        for (size_t i = 0; i < OBJECTS; i++) {
            require(has_stamp(heap, refs[i], 32, i));
            require_ok(shm_release(heap, refs[i]));
        }
        require_eq(live_after_collection(heap), 1);
        require_ok(shm_release(heap, refs[0]));
        require_error(shm_release(heap, refs[0]), -1, EINVAL);
    }
    require_ok(shm_detach(heap));
    require_eq(live_after_collection(heap_attach(NULL, 0)), OBJECTS);
    mailbox_send(collected, 0);
    child_join(child);
}
END_TEST

START_TEST(a_childs_release_leaves_its_parents_hold)
{
    shm_heap *heap = heap_start("16M");
    shm_ref ref = require_ref(shm_new(heap, 100, 0));
    pid_t child;
    IN_CHILD (child) {
        require_ok(shm_release(heap, ref));
        require_eq(live_after_collection(heap), 1);
    }
    child_join(child);
    require_ok(shm_release(heap, ref));
    require_eq(live_after_collection(heap), 0);
}
END_TEST

START_TEST(a_root_keeps_an_object_until_it_is_replaced_or_removed)
{
    shm_heap *heap = heap_start("16M");
    for (unsigned version = 0; version < 3; version++) {
        shm_ref ref = stamped_new(heap, 100, version);
        require_ok(shm_root_set(heap, "table", ref));
        require_ok(shm_release(heap, ref));
        require_eq(live_after_collection(heap), 1);
    }
    shm_ref held = require_ref(shm_root_hold(heap, "table", 0));
    require_ok(shm_root_remove(heap, "table"));
    require_eq(live_after_collection(heap), 1);
    require(has_stamp(heap, held, 100, 2));
    require_ok(shm_release(heap, held));
    require_eq(live_after_collection(heap), 0);
}
END_TEST

START_TEST(a_sleeper_in_root_hold_does_not_hold_up_collection)
{
    shm_heap *heap = heap_start("16M");
    pid_t sleeper;
    IN_CHILD (sleeper) {
        require_ok(shm_release(heap, require_ref(shm_root_hold(heap, "later", -1))));
    }
    wait_until_asleep(sleeper);
    require_ok(shm_collect(heap));
    require_ok(shm_root_set(heap, "later", require_ref(shm_new(heap, 100, 0))));
    child_join(sleeper);
}
END_TEST

/* Stores a new object in a word of `parent`, which alone then keeps it alive. */
static shm_ref add_child(shm_heap *heap, shm_ref parent, size_t index, size_t nrefs)
{
    shm_ref child = require_ref(shm_new(heap, 16 + 8 * nrefs, nrefs));
    require_ok(shm_store(heap, parent, index, child));
    require_ok(shm_release(heap, child));
    return child;
}

START_TEST(a_long_ring_lives_and_dies_as_one)
{
    enum { LENGTH = 300000 };
    shm_heap *heap = heap_start("256M");
    shm_ref first = require_ref(shm_new(heap, 8, 1));
    shm_ref last = first;
    for (int i = 1; i < LENGTH; i++)
        last = add_child(heap, last, 0, 1);
    require_ok(shm_store(heap, last, 0, first));
    require_eq(live_after_collection(heap), LENGTH);
    require_ok(shm_release(heap, first));
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}
END_TEST

START_TEST(every_reference_word_of_every_width_is_traced)
{
    shm_heap *heap = heap_start("256M");
    size_t expected = 0;
    for (size_t nrefs = 1; nrefs < 100000; nrefs += nrefs / 2 + 1) {
        shm_ref parent = require_ref(shm_new(heap, 8 * nrefs, nrefs));
        for (size_t i = 0; i < nrefs; i++)
            add_child(heap, parent, i, i % 2);
        require_error(shm_load(heap, parent, nrefs), 0, EINVAL);
        expected += 1 + nrefs;
    }
    require_eq(live_after_collection(heap), expected);
    require_heap_sound();
}
END_TEST

START_TEST(data_words_and_manual_objects_keep_nothing_alive)
{
    shm_heap *heap = heap_start("16M");
    shm_ref target = require_ref(shm_new(heap, 100, 0));
    shm_ref node = require_ref(shm_new(heap, 32, 1));
    shm_ref manual = require_ref(shm_alloc(heap, 32));
    words_of(heap, node)[1] = target;
    words_of(heap, manual)[0] = target;
    words_of(heap, require_ref(shm_new(heap, 32, 0)))[0] = target;
    require_ok(shm_store(heap, node, 0, manual));
    require_ok(shm_release(heap, target));
    require_eq(live_after_collection(heap), 3);
    require(!is_live(heap, target));

    require_ok(shm_release(heap, node));
    require_eq(live_after_collection(heap), 2);
    require_ok(shm_free(heap, manual));
}
END_TEST

START_TEST(references_to_freed_manual_and_region_objects_do_no_harm)
{
    shm_heap *heap = heap_start("64M");
    shm_ref node = require_ref(shm_new(heap, 24, 3));
    shm_region *region = shm_region_new(heap);
    shm_ref targets[] = {require_ref(shm_alloc(heap, 48)), require_ref(shm_alloc(heap, MIB)),
                         require_ref(shm_region_alloc(region, 100))};
    for (size_t i = 0; i < COUNT_OF(targets); i++)
        require_ok(shm_store(heap, node, i, targets[i]));
    require_ok(shm_free(heap, targets[0]));
    require_ok(shm_free(heap, targets[1]));
    require_ok(shm_region_free(region));
    require_ok(shm_flush(heap));
    require_eq(live_after_collection(heap), 1);
    require_heap_sound();
    for (size_t i = 0; i < COUNT_OF(targets); i++)
        require_ok(shm_cas(heap, node, i, targets[i], 0));
}
END_TEST

START_TEST(load_store_and_cas_act_on_one_word)
{
    shm_heap *heap = heap_start("16M");
    shm_ref node = require_ref(shm_new(heap, 16, 2));
    shm_ref value = require_ref(shm_new(heap, 100, 0));
    errno = EDOM;
    require_eq(shm_load(heap, node, 0), 0);
    require_eq(errno, EDOM);
    require_error(shm_cas(heap, node, 1, value, node), -1, EAGAIN);
    require_ok(shm_cas(heap, node, 1, 0, value));
    require_error(shm_cas(heap, node, 1, 0, node), -1, EAGAIN);
    require_eq(shm_load(heap, node, 0), 0);
    require_eq(shm_load(heap, node, 1), value);
    require_eq(words_of(heap, node)[1], value);
    require_ok(shm_store(heap, node, 1, 0));
    require_eq(shm_load(heap, node, 1), 0);
}
END_TEST

START_TEST(sections_nest_and_forbid_waiting_for_a_collection)
{
    shm_heap *heap = heap_start("16M");
    require_error(shm_leave(heap), -1, EINVAL);
    for (int depth = 0; depth < 1000; depth++)
        require_ok(shm_enter(heap));
    require_ok(shm_flush(heap));
    for (int depth = 0; depth < 1000; depth++) {
        require_error(shm_collect(heap), -1, EDEADLK);
        require_ok(shm_leave(heap));
    }
    require_error(shm_leave(heap), -1, EINVAL);
    require_ok(shm_collect(heap));
}
END_TEST

/* Asks for a collection from another process, and waits until a section holds it up. */
static pid_t start_collection(shm_heap *heap)
{
    pid_t asker = run_in_background("shmctl gc", text_of("%s.log", runtime_dir()));
    WAIT_UNTIL(((struct heap *)heap)->header->mailbox.holdup == HOLDUP_SECTION);
    return asker;
}

START_TEST(a_borrowed_object_lasts_until_the_section_ends)
{
    shm_heap *heap = heap_start("16M");
    shm_ref made = stamped_new(heap, 100, 1);
    require_ok(shm_root_set(heap, "table", made));
    require_ok(shm_release(heap, made));

    require_ok(shm_enter(heap));
    shm_ref borrowed = require_ref(shm_root_get(heap, "table"));
    require_ok(shm_root_remove(heap, "table"));
    pid_t asker = start_collection(heap);
    require(is_live(heap, borrowed));
    require_ok(shm_hold(heap, borrowed));
    require_ok(shm_leave(heap));
    child_join(asker);
    require_eq(live_after_collection(heap), 1);
    require(has_stamp(heap, borrowed, 100, 1));
}
END_TEST

START_TEST(a_child_forked_inside_a_section_is_inside_it_too)
{
    shm_heap *heap = heap_start("16M");
    shm_ref borrowed = stamped_new(heap, 100, 1);
    struct pipe_box asked = mailbox_new();
    require_ok(shm_enter(heap));
    require_ok(shm_release(heap, borrowed));
    pid_t child;
    IN_CHILD (child) {
        mailbox_receive(asked);
        require(is_live(heap, borrowed));
        require_ok(shm_leave(heap));
        require_eq(live_after_collection(heap), 0);
    }
    require_ok(shm_leave(heap));
    pid_t asker = start_collection(heap);
    mailbox_send(asked, 0);
    child_join(child);
    child_join(asker);
}
END_TEST

START_TEST(tiny_objects_are_packed_aligned_and_apart)
{
    enum { OBJECTS = 60000 };
    static shm_ref refs[OBJECTS];
    shm_heap *heap = heap_start("64M");
    for (size_t i = 0; i < OBJECTS; i++) {
        size_t size = i % 15 + 1;
        refs[i] = require_ref(shm_new(heap, size, 0));
        require_eq(refs[i] % (size % 8 ? 4 : 8), 0);
        require(is_zeroed(heap, refs[i], size));
        require_le(size, shm_usable_size(heap, refs[i]));
        stamp(heap, refs[i], shm_usable_size(heap, refs[i]), i);
    }
    require_le(stats_of(heap).live_bytes, OBJECTS * 14);
    for (size_t i = 0; i < OBJECTS; i += 2)
        require_ok(shm_release(heap, refs[i]));
    require_ok(shm_collect(heap));
    for (size_t i = 0; i < OBJECTS; i++)
        require_ok(shm_release(heap, stamped_new(heap, 4, 0)));
    for (size_t i = 1; i < OBJECTS; i += 2) {
        require(has_stamp(heap, refs[i], i % 15 + 1, i));
        require_ok(shm_release(heap, refs[i]));
    }
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}
END_TEST

START_TEST(tiny_neighbours_have_holds_of_their_own)
{
    shm_heap *heap = heap_start("16M");
    shm_ref first = require_ref(shm_new(heap, 4, 0));
    shm_ref second = require_ref(shm_new(heap, 4, 0));
    require_eq(second, first + 4);
    require_ok(shm_release(heap, first));
    require_error(shm_release(heap, first), -1, EINVAL);
    require_error(shm_hold(heap, second + 4), -1, EINVAL);
    require_ok(shm_collect(heap));
    require(is_live(heap, second));
    require_ok(shm_release(heap, second));
    require_eq(live_after_collection(heap), 0);

    shm_ref later = require_ref(shm_new(heap, 4, 0));
    require_ok(shm_collect(heap));
    require(is_live(heap, later));
}
END_TEST

START_TEST(impossible_objects_are_refused)
{
    shm_heap *heap = heap_start("16M");
    require_error(shm_new(heap, 15, 2), 0, EINVAL);
    require_error(shm_new(heap, 0, 1), 0, EINVAL);
    require_error(shm_new(heap, 64, SIZE_MAX / 8 + 2), 0, EINVAL);
    require_error(shm_new(heap, SIZE_MAX, 0), 0, ENOMEM);
    require_error(shm_new(heap, SIZE_MAX, SIZE_MAX / 8), 0, ENOMEM);
    require_error(shm_new(heap, 17 * MIB, 1), 0, ENOMEM);
    require_heap_empty(heap);
}
END_TEST

START_TEST(only_manual_objects_can_be_freed_or_resized)
{
    shm_heap *heap = heap_start("64M");
    shm_ref refs[] = {require_ref(shm_new(heap, 4, 0)),
                      require_ref(shm_new(heap, 64, 0)),
                      require_ref(shm_new(heap, 64, 2)),
                      require_ref(shm_new(heap, MIB, 0)),
                      require_ref(shm_chan_new(heap, 1)),
                      require_ref(shm_region_alloc(shm_region_new(heap), 64))};
    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        require_error(shm_free(heap, refs[i]), -1, EINVAL);
        require_eq(stats_of(heap).bad_frees > i, true);
        require_error(shm_realloc(heap, refs[i], 8), 0, EINVAL);
        require(is_live(heap, refs[i]));
    }
    require_heap_sound();
}
END_TEST

START_TEST(calls_on_collected_objects_refuse_anything_else)
{
    shm_heap *heap = heap_start("64M");
    shm_ref node = require_ref(shm_new(heap, 64, 8));
    shm_ref dead = require_ref(shm_new(heap, 64, 8));
    require_ok(shm_release(heap, dead));
    require_ok(shm_collect(heap));
    shm_ref others[] = {0,
                        dead,
                        node + 8,
                        node + 1,
                        UINT64_MAX,
                        (shm_ref)1 << 35,
                        require_ref(shm_alloc(heap, 64)),
                        require_ref(shm_region_alloc(shm_region_new(heap), 64))};
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        require_error(shm_hold(heap, others[i]), -1, EINVAL);
        require_error(shm_release(heap, others[i]), -1, EINVAL);
        require_error(shm_load(heap, others[i], 0), 0, EINVAL);
        require_error(shm_store(heap, others[i], 0, node), -1, EINVAL);
        require_error(shm_cas(heap, others[i], 0, 0, node), -1, EINVAL);
        require_eq(shm_nrefs(heap, others[i]), 0);
    }
    require(is_zeroed(heap, node, 64));
    require_heap_sound();
}
END_TEST

START_TEST(a_bad_index_or_value_changes_nothing)
{
    shm_heap *heap = heap_start("64M");
    shm_ref node = require_ref(shm_new(heap, 64, 2));
    shm_ref freed = require_ref(shm_alloc(heap, 64));
    require_ok(shm_free(heap, freed));
    const size_t indices[] = {2, 7, 8, (size_t)1 << 32, SIZE_MAX / 8 + 1, SIZE_MAX};
    for (size_t i = 0; i < COUNT_OF(indices); i++) {
        require_error(shm_load(heap, node, indices[i]), 0, EINVAL);
        require_error(shm_store(heap, node, indices[i], node), -1, EINVAL);
        require_error(shm_cas(heap, node, indices[i], 0, node), -1, EINVAL);
    }
    const shm_ref values[] = {1, freed, node + 8, (shm_ref)1 << 35, UINT64_MAX};
    for (size_t i = 0; i < COUNT_OF(values); i++) {
        require_error(shm_store(heap, node, 0, values[i]), -1, EINVAL);
        require_error(shm_cas(heap, node, 0, 0, values[i]), -1, EINVAL);
    }
    require_error(shm_store(heap, shm_new(heap, 64, 0), 0, node), -1, EINVAL);
    require_error(shm_store(heap, shm_chan_new(heap, 4), 0, node), -1, EINVAL);
    require(is_zeroed(heap, node, 64));
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "collected", a_new_object_is_zeroed_even_where_garbage_lay,
        every_usable_byte_may_be_written_without_harming_the_references, holds_are_counted,
        holds_belong_to_a_handle, holds_can_be_taken_and_inherited_in_a_full_heap,
        a_fork_child_has_a_copy_of_the_holds_before_its_first_call,
        a_childs_release_leaves_its_parents_hold,
        a_root_keeps_an_object_until_it_is_replaced_or_removed,
        a_sleeper_in_root_hold_does_not_hold_up_collection, a_long_ring_lives_and_dies_as_one,
        every_reference_word_of_every_width_is_traced,
        data_words_and_manual_objects_keep_nothing_alive,
        references_to_freed_manual_and_region_objects_do_no_harm,
        load_store_and_cas_act_on_one_word, sections_nest_and_forbid_waiting_for_a_collection,
        a_borrowed_object_lasts_until_the_section_ends,
        a_child_forked_inside_a_section_is_inside_it_too, tiny_objects_are_packed_aligned_and_apart,
        tiny_neighbours_have_holds_of_their_own, impossible_objects_are_refused,
        only_manual_objects_can_be_freed_or_resized,
        calls_on_collected_objects_refuse_anything_else, a_bad_index_or_value_changes_nothing);
}

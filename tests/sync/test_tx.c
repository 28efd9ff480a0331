/* What a mutex's transaction saves, allocates and frees, and what becomes of a dead holder's. */
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/mutex/mutex_reap.h"
#include "heap/span/object.h"
#include "tests/sync/box.h"
#include "tests/sync/fault.h"

#include <shm/map.h>

static shm_heap *heap;
static struct box *box;

static void begin(const char *limit)
{
    heap = heap_start(limit);
    box = box_new(heap);
}

static int save(shm_ref ref, size_t size)
{
    return shm_tx_save(heap, &box->mutex, shm_ptr(heap, ref), size);
}

static shm_ref allocate(size_t size)
{
    return require_ref(shm_tx_alloc(heap, &box->mutex, size));
}

static void require_no_log(void)
{
    require_ok(shm_flush(heap));
    require_ok(shm_trim(heap));
    require_eq(record_next_page(&heap->heap, RECORD_MUTEX, 0), 0);
}

START_TEST(an_abort_puts_back_overlapping_ranges_of_every_length)
{
    enum { BYTES = 100 * KIB };
    begin("64M");
    shm_ref object = stamped_alloc(heap, BYTES, 1);
    struct random random = random_stream(0);
    for (int round = 0; round < 100; round++) {
        box_lock(heap, box);
        for (uint64_t saves = random_below(&random, 50); saves > 0; saves--) {
            size_t size = random_size(&random, BYTES / 8);
            shm_ref at = object + random_below(&random, BYTES - size + 1);
            require_ok(save(at, size));
            memset(shm_ptr(heap, at), (int)saves, size);
        }
        require_ok(shm_tx_abort(heap, &box->mutex));
        require(has_stamp(heap, object, BYTES, 1));
    }
    require_no_log();
}
END_TEST

/* With SHM_DEBUG, no call takes a fast path. With an interval of 1, every object is sampled. */
START_TEST(objects_come_and_go_with_the_commit_in_every_mode)
{
    static const size_t sizes[] = {0, 100, 40 * KIB, 5 * MIB};
    shmd_start(NULL, "--limit 64M");
    for (int mode = 0; mode < 3; mode++) {
        setenv("SHM_DEBUG", mode == 1 ? "1" : "0", 1);
        setenv("SHM_PROFILE_INTERVAL", mode == 2 ? "1" : "", 1);
        heap = heap_attach(NULL, 0);
        box = box_new(heap);
        for (size_t i = 0; i < COUNT_OF(sizes) * 3; i++) {
            size_t size = sizes[i / 3], stamped = size < KIB ? size : KIB;
            shm_ref old = require_ref(shm_alloc(heap, size)), made = 0;
            stamp(heap, old, stamped, 1);
            bool dies = i % 3 == 0, aborts = i % 3 == 1;
            pid_t child = dies ? fork_child() : 0;
            if (child == 0) {
                box_lock(heap, box);
                made = allocate(size);
                require_ok(shm_tx_free(heap, &box->mutex, old));
                require_ok(shm_tx_free(heap, &box->mutex, allocate(size)));
                require(has_stamp(heap, old, stamped, 1));
                require_eq(shm_usable_size(heap, made), shm_usable_size(heap, old));
                require_eq(stats_of(heap).live_objects, 4);
                if (dies)
                    _exit(0);
                require_ok((aborts ? shm_tx_abort : shm_mutex_unlock)(heap, &box->mutex));
            } else {
                child_join(child);
                box_require_undone(heap, box, 0);
            }
            require_eq(stats_of(heap).live_objects, 2);
            require(!(dies || aborts) || has_stamp(heap, old, stamped, 1));
            require_ok(shm_free(heap, dies || aborts ? old : made));
        }
        require_only_objects(heap, 1);
        require_ok(shm_free(heap, shm_ref_of(heap, box)));
        require_ok(shm_detach(heap));
    }
}
END_TEST

static void require_unsaveable(shm_ref ref, size_t size, const char *why)
{
    require_error(save(ref, size), -1, EINVAL);
    require_contains(shm_last_error(), why);
}

START_TEST(only_bytes_of_one_live_object_can_be_saved)
{
    begin("64M");
    shm_ref small = require_ref(shm_alloc(heap, 64)), freed = require_ref(shm_alloc(heap, 64));
    shm_ref large = require_ref(shm_calloc(heap, 1, 8 * MIB));
    shm_ref gone = require_ref(shm_calloc(heap, 1, 8 * MIB));
    shm_ref node = require_ref(shm_new(heap, 64, 2)), chan = require_ref(shm_chan_new(heap, 1));
    shm_ref in_region = require_ref(shm_region_alloc(shm_region_new(heap), 64));
    require_ok(shm_free(heap, freed));
    require_ok(shm_free(heap, gone));
    box_lock(heap, box);

    const shm_ref nowhere[] = {0,    8,          OBJECTS_OFFSET - 1, freed,
                               gone, gone + MIB, in_region + 64,     heap->heap.records.offset};
    for (size_t i = 0; i < COUNT_OF(nowhere); i++)
        require_unsaveable(nowhere[i], 1, "in no live object");
    require_error(shm_tx_save(heap, &box->mutex, &small, 1), -1, EINVAL);
    require_unsaveable(small + 1, 64, "past the end");
    require_unsaveable(small + 1, SIZE_MAX, "past the end");
    require_unsaveable(large + 8 * MIB - 1, 2, "past the end");
    require_unsaveable(in_region, 65, "past the end");
    require_unsaveable(node + 15, 2, "reference word");
    require_unsaveable(chan + 8, 1, "channel");
    require_unsaveable(require_ref(shm_map_new(heap, 0)) + 64, 1, "map");

    const shm_ref allowed[] = {small + 63,     large + 8 * MIB - 1,
                               large + MIB,    node + 16,
                               in_region + 63, require_ref(shm_new(heap, 4, 0)) + 3};
    require_ok(save(0, 0));
    for (size_t i = 0; i < COUNT_OF(allowed); i++) {
        *(char *)shm_ptr(heap, allowed[i]) = 1;
        require_ok(save(allowed[i], 1));
        *(char *)shm_ptr(heap, allowed[i]) = 2;
    }
    require_ok(shm_tx_abort(heap, &box->mutex));
    for (size_t i = 0; i < COUNT_OF(allowed); i++)
        require_eq(*(char *)shm_ptr(heap, allowed[i]), 1);
}
END_TEST

START_TEST(a_wrong_free_is_refused_and_changes_nothing)
{
    begin("64M");
    struct box *outer = box_new(heap);
    shm_ref object = require_ref(shm_alloc(heap, 64));
    box_lock(heap, outer);
    box_lock(heap, box);
    shm_ref theirs = require_ref(shm_tx_alloc(heap, &outer->mutex, 64));
    require_error(shm_tx_free(heap, &box->mutex, theirs), -1, EINVAL);
    shm_ref own = allocate(64);
    require_error(shm_tx_free(heap, &box->mutex, theirs), -1, EINVAL);
    require_contains(shm_last_error(), "another mutex");
    require_error(shm_tx_free(heap, &box->mutex, object + 8), -1, EINVAL);
    require_error(shm_tx_free(heap, &box->mutex, shm_new(heap, 64, 0)), -1, EINVAL);
    require_error(shm_tx_alloc(heap, &box->mutex, SIZE_MAX), 0, ENOMEM);
    require_ok(shm_tx_free(heap, &box->mutex, 0));
    require_ok(shm_tx_free(heap, &box->mutex, own));
    require_ok(shm_tx_free(heap, &box->mutex, object));
    require_error(shm_tx_free(heap, &box->mutex, own), -1, EINVAL);
    require_error(shm_tx_free(heap, &outer->mutex, object), -1, EINVAL);
    require_contains(shm_last_error(), "free it once");
    box_unlock(heap, outer);
    box_unlock(heap, box);
    require(is_live(heap, theirs) && !is_live(heap, own) && !is_live(heap, object));
    require_eq(stats_of(heap).bad_frees, 6);
    require_only_objects(heap, 4);
}
END_TEST

/* Its slot could pass to another transaction, whose object the undo would then free. */
START_TEST(only_its_transaction_may_free_or_resize_a_new_object)
{
    static const size_t sizes[] = {64, 100 * KIB};
    begin("64M");
    struct box *other = box_new(heap);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        box_lock(heap, box);
        box_lock(heap, other);
        shm_ref made = allocate(sizes[i]);
        int freed = shm_free(heap, made);
        shm_ref theirs = require_ref(shm_tx_alloc(heap, &other->mutex, sizes[i]));
        require_ok(shm_tx_abort(heap, &box->mutex));
        require(is_live(heap, theirs));
        require_eq(freed, -1);

        require_error(shm_free(heap, theirs), -1, EINVAL);
        require_contains(shm_last_error(), "shm_tx_alloc");
        require_error(shm_realloc(heap, theirs, 2 * sizes[i]), 0, EINVAL);
        box_unlock(heap, other);
        require_ok(shm_free(heap, require_ref(shm_realloc(heap, theirs, 2 * sizes[i]))));
    }
    require_only_objects(heap, 2);
}
END_TEST

/* One undo would free the object, and the other would then write to the slot's next object. */
START_TEST(an_object_that_is_new_under_one_mutex_cannot_be_saved_under_another)
{
    begin("64M");
    struct box *outer = box_new(heap);
    box_lock(heap, outer);
    box_lock(heap, box);
    shm_ref theirs = require_ref(shm_tx_alloc(heap, &outer->mutex, sizeof *box));
    require_unsaveable(theirs, 8, "another mutex");
    require_ok(save(allocate(64), 8));
    require_unsaveable(theirs + 8, 8, "another mutex");

    /* A mutex that lies in the object ends with it, and so does that mutex's undo. */
    struct box *inner = memset(shm_ptr(heap, theirs), 0, sizeof *inner);
    box_lock(heap, inner);
    box_set(heap, inner, 1);
    box_unlock(heap, inner);

    box_unlock(heap, outer);
    require_ok(save(theirs, 8));
    require_ok(shm_tx_abort(heap, &box->mutex));
    require_only_objects(heap, 3);
}
END_TEST

START_TEST(a_transaction_may_save_and_free_the_object_of_its_own_mutex)
{
    begin("64M");
    shm_ref ref = shm_ref_of(heap, box);
    for (int turn = 0; turn < 2; turn++) {
        IN_DYING_CHILD () {
            require_eq(shm_mutex_lock(heap, &box->mutex, 0), turn);
            require_ok(save(ref, sizeof *box));
            box->before = box->value = 1;
            require_ok(shm_tx_free(heap, &box->mutex, ref));
        }
    }
    box_require_undone(heap, box, 0);
    require_eq(box->before, 0);
    box_lock(heap, box);
    require_ok(shm_tx_free(heap, &box->mutex, ref));
    require_error(shm_cond_wait(heap, &box->cond, &box->mutex, 0), -1, EINVAL);
    box_unlock(heap, box);
    require_only_objects(heap, 0);
    require_no_log();
}
END_TEST

START_TEST(the_undo_can_be_as_large_as_the_heap_has_room_for)
{
    enum { BYTES = 7 * MIB };
    begin("16M");
    shm_ref object = stamped_alloc(heap, BYTES, 1);
    IN_DYING_CHILD () {
        box_lock(heap, box);
        require_ok(save(object, BYTES));
        stamp(heap, object, BYTES, 2);
        require_error(save(object, BYTES), -1, ENOMEM);
        require_contains(shm_last_error(), "log cannot grow");
        require_eq(shm_last_shortage(), SHM_SHORTAGE_FULL);
        /* The refused call has given its room back. */
        require_ok(save(object, MIB));
        stamp(heap, object, MIB, 3);
    }
    require_only_objects(heap, 2);
    box_require_undone(heap, box, 0);
    require(has_stamp(heap, object, BYTES, 1));
    require_le(stats_of(heap).overhead_bytes, MIB);
    require_no_log();
}
END_TEST

START_TEST(a_full_heap_can_be_emptied)
{
    begin("2M");
    struct chain chain = chain_alloc(heap, 64, 1000);
    box->ref = chain.head;
    fill_to_the_limit(heap);
    uint64_t objects = stats_of(heap).live_objects;
    for (int dies = 1; dies >= 0; dies--) {
        pid_t child;
        IN_CHILD (child) {
            require_eq(shm_mutex_lock(heap, &box->mutex, 0), !dies);
            require_error(shm_tx_alloc(heap, &box->mutex, 40 * KIB), 0, ENOMEM);
            for (; box->ref; box->ref = *words_of(heap, box->ref)) {
                require_ok(shm_tx_save(heap, &box->mutex, &box->ref, sizeof box->ref));
                require_ok(shm_tx_free(heap, &box->mutex, box->ref));
            }
            if (!dies)
                box_unlock(heap, box);
        }
        child_join(child);
    }
    require_only_objects(heap, objects - chain.length);
}
END_TEST

START_TEST(the_log_of_a_freed_mutex_is_reaped_and_harms_no_stranger)
{
    enum { SIZE = 5000 };
    begin("64M");
    shm_ref saved = stamped_alloc(heap, SIZE, 1), spared = stamped_alloc(heap, SIZE, 2);
    IN_DYING_CHILD () {
        box_lock(heap, box);
        require_ok(save(saved, SIZE));
        require_ok(shm_tx_free(heap, &box->mutex, spared));
        box->ref = allocate(SIZE);
        allocate(100 * KIB);
    }
    require_only_objects(heap, 5);

    /* The program takes the structure apart without its mutex, and reuses the memory. */
    shm_ref strangers[100];
    require_error(shm_free(heap, box->ref), -1, EINVAL); /* which is the reaper's to free */
    require_ok(shm_free(heap, saved));
    require_ok(shm_flush(heap));
    int reused = 0;
    for (size_t i = 0; i < COUNT_OF(strangers); i++) {
        strangers[i] = stamped_alloc(heap, SIZE, 3);
        reused += strangers[i] == saved;
    }
    require_eq(reused, 1);
    require_ok(shm_free(heap, shm_ref_of(heap, box)));
    require_no_log();
    require_only_objects(heap, COUNT_OF(strangers) + 1);
    require(has_stamp(heap, spared, SIZE, 2));
    for (size_t i = 0; i < COUNT_OF(strangers); i++)
        require(has_stamp(heap, strangers[i], SIZE, 3));
}
END_TEST

static shm_ref doomed;

static void free_doomed(void)
{
    require_ok(shm_free(heap, doomed));
}

/* The reaper has a mapping of its own, in which its write to the slot byte faults. */
START_TEST(the_reaper_does_not_revive_an_object_that_is_freed_as_it_unmarks_it)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    heap = heap_attach(NULL, 0);
    struct heap *reaper = &heap_attach(NULL, 0)->heap;
    shmd_kill(keeper);
    box = box_new(heap);
    doomed = require_ref(shm_alloc(heap, 64));
    IN_DYING_CHILD () {
        box_lock(heap, box);
        require_ok(shm_tx_free(heap, &box->mutex, doomed));
    }
    require_ok(shm_free(heap, shm_ref_of(heap, box)));
    clients_retire_dead(reaper);

    struct object object;
    require_eq(object_find(reaper, doomed, &object), SHM_LIFETIME_MANUAL);
    before_write_to(object.slot, free_doomed);
    require(mutex_logs_reap(reaper));
    require(!is_live(heap, doomed));
}
END_TEST

START_TEST(a_mutex_that_ends_with_its_holder_leaves_nothing)
{
    heap = heap_start("64M");
    IN_DYING_CHILD () {
        const shm_ref homes[] = {require_ref(shm_new(heap, sizeof *box, 0)),
                                 require_ref(shm_region_alloc(shm_region_new(heap), sizeof *box))};
        for (size_t i = 0; i < COUNT_OF(homes); i++) {
            box = memset(shm_ptr(heap, require_ref(homes[i])), 0, sizeof *box);
            box_lock(heap, box);
            box_set(heap, box, allocate(100));
        }
    }
    wait_for_clients(heap, 1);
    require_ok(shm_collect(heap));
    require_only_objects(heap, 0);
    require_no_log();
}
END_TEST

START_TEST(the_undo_spares_what_has_replaced_its_holders_own_objects)
{
    enum { SIZE = 64 * KIB };
    begin("64M");
    shm_ref *refs = shared_memory(2 * sizeof *refs);
    IN_DYING_CHILD () {
        refs[0] = require_ref(shm_region_alloc(shm_region_new(heap), SIZE));
        refs[1] = stamped_new(heap, SIZE, 1);
        box_lock(heap, box);
        require_ok(save(refs[0], SIZE));
        require_ok(save(refs[1] + SIZE / 2, SIZE / 2));
    }
    wait_for_clients(heap, 1);
    require_eq(live_after_collection(heap), 2);
    require_only_objects(heap, 2);
    require(is_live(heap, refs[1]));
    shm_ref stranger = stamped_alloc(heap, SIZE, 2);
    require_eq(stranger, refs[0]);
    box_require_undone(heap, box, 0);
    require(has_stamp(heap, stranger, SIZE, 2));
    require_eq(live_after_collection(heap), 2);
    require(!is_live(heap, refs[1]));
}
END_TEST

int main(void)
{
    return RUN_TESTS("transactions", an_abort_puts_back_overlapping_ranges_of_every_length,
                     objects_come_and_go_with_the_commit_in_every_mode,
                     only_bytes_of_one_live_object_can_be_saved,
                     a_wrong_free_is_refused_and_changes_nothing,
                     only_its_transaction_may_free_or_resize_a_new_object,
                     an_object_that_is_new_under_one_mutex_cannot_be_saved_under_another,
                     a_transaction_may_save_and_free_the_object_of_its_own_mutex,
                     the_undo_can_be_as_large_as_the_heap_has_room_for, a_full_heap_can_be_emptied,
                     the_log_of_a_freed_mutex_is_reaped_and_harms_no_stranger,
                     the_reaper_does_not_revive_an_object_that_is_freed_as_it_unmarks_it,
                     a_mutex_that_ends_with_its_holder_leaves_nothing,
                     the_undo_spares_what_has_replaced_its_holders_own_objects);
}

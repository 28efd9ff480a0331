/* Saved bytes of a region, which may end before the undo or in the middle of it. */
#include "tests/support/threads.h"
#include "tests/sync/box.h"
#include "tests/sync/fault.h"

enum { SMALL = 512, CHUNK = 64 * KIB, STRANGERS = 4 };

static shm_heap *heap;
static struct box *box;

static void begin(void)
{
    heap = heap_start("64M");
    box = box_new(heap);
}

static shm_ref stamped_in(shm_region *region, size_t size, uint64_t tag)
{
    shm_ref ref = require_ref(shm_region_alloc(region, size));
    stamp(heap, ref, size, tag);
    return ref;
}

/* Saves the object that the box names, and changes it. */
static void *change_and_keep_the_mutex(void *unused)
{
    box_lock(heap, box);
    require_ok(shm_tx_save(heap, &box->mutex, shm_ptr(heap, box->ref), SMALL));
    stamp(heap, box->ref, SMALL, 2);
    return unused;
}

static shm_region *leave_a_region_to_be_undone(void)
{
    shm_region *region = shm_region_new(heap);
    box->ref = stamped_in(region, SMALL, 1);
    thread_join(thread_start(change_and_keep_the_mutex, NULL));
    return region;
}

/* Returns once the child has found the region alive, and is about to copy. */
static pid_t start_undoer(void)
{
    pid_t undoer;
    IN_CHILD (undoer) {
        before_write_to(shm_ptr(heap, box->ref), stop_self);
        box_require_undone(heap, box, 0);
    }
    wait_until_stopped(undoer);
    return undoer;
}

/* Once the undoer is out of the way, the ended region's pages must be the next to be used. */
static void require_strangers_unharmed(pid_t undoer, bool is_killed)
{
    shm_ref strangers[2 * STRANGERS];
    shm_region *region = shm_region_new(heap);
    require_ok(shm_trim(heap));
    run_ok("shmstat --check --strict");
    for (size_t i = 0; i < COUNT_OF(strangers); i++)
        strangers[i] = i < STRANGERS ? stamped_in(region, CHUNK, 3) : stamped_alloc(heap, CHUNK, 3);
    if (is_killed) {
        child_kill(undoer);
        box_require_undone(heap, box, 0);
    } else {
        require_ok(kill(undoer, SIGCONT));
        child_join(undoer);
    }
    for (size_t i = 0; i < COUNT_OF(strangers); i++)
        require(has_stamp(heap, strangers[i], CHUNK, 3));
    require_only_objects(heap, COUNT_OF(strangers) + 1);
    require_eq(shm_alloc(heap, CHUNK), box->ref);
}

START_TEST(the_bytes_of_a_live_region_are_put_back)
{
    begin();
    shm_region *region = leave_a_region_to_be_undone();
    box_require_undone(heap, box, 0);
    require(has_stamp(heap, box->ref, SMALL, 1));
    change_and_keep_the_mutex(NULL);
    require_ok(shm_tx_abort(heap, &box->mutex));
    require(has_stamp(heap, box->ref, SMALL, 1));
    require_ok(shm_region_free(region));
    require_only_objects(heap, 1);
}
END_TEST

START_TEST(the_undo_spares_the_next_region_in_the_same_place)
{
    begin();
    require_ok(shm_region_free(leave_a_region_to_be_undone()));
    require_eq(stamped_in(shm_region_new(heap), SMALL, 3), box->ref);
    box_require_undone(heap, box, 0);
    require(has_stamp(heap, box->ref, SMALL, 3));
}
END_TEST

START_TEST(a_stopped_undo_harms_no_one_if_the_regions_process_is_killed)
{
    begin();
    pid_t owner;
    IN_CHILD (owner) {
        leave_a_region_to_be_undone();
        stop_self();
    }
    wait_until_stopped(owner);
    pid_t undoer = start_undoer();
    child_kill(owner);
    require_strangers_unharmed(undoer, false);
}
END_TEST

START_TEST(a_stopped_undo_harms_no_one_if_the_region_is_freed)
{
    begin();
    shm_region *region = leave_a_region_to_be_undone();
    pid_t undoer = start_undoer();
    require_ok(shm_region_free(region));
    require(!is_live(heap, box->ref));
    require_strangers_unharmed(undoer, false);
}
END_TEST

START_TEST(a_killed_undo_keeps_no_region)
{
    begin();
    shm_region *region = shm_region_new(heap);
    box->ref = stamped_in(region, SMALL, 1);
    IN_DYING_CHILD () {
        change_and_keep_the_mutex(NULL);
    }
    pid_t undoer = start_undoer();
    require_ok(shm_region_free(region));
    require_strangers_unharmed(undoer, true);
}
END_TEST

int main(void)
{
    return RUN_TESTS("transactions in regions", the_bytes_of_a_live_region_are_put_back,
                     the_undo_spares_the_next_region_in_the_same_place,
                     a_stopped_undo_harms_no_one_if_the_regions_process_is_killed,
                     a_stopped_undo_harms_no_one_if_the_region_is_freed,
                     a_killed_undo_keeps_no_region);
}

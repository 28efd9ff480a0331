/* Debug mode. */
#include <sys/resource.h>

#include "client/diagnose/debug.h"
#include "tests/support/objects.h"

static shm_heap *start_debugging(const char *limit)
{
    require_ok(setenv("SHM_DEBUG", "1", 1));
    return heap_start(limit);
}

static shm_heap *attach_plainly(void)
{
    require_ok(unsetenv("SHM_DEBUG"));
    return heap_attach(NULL, 0);
}

static bool is_poisoned(shm_heap *heap, shm_ref ref, size_t size)
{
    const uint8_t *bytes = shm_ptr(heap, ref);
    return bytes[0] == DEBUG_POISON_BYTE && memcmp(bytes, bytes + 1, size - 1) == 0;
}

/* The kernel reads the byte, so a fault is an error and not a signal. */
static bool faults(shm_heap *heap, shm_ref ref)
{
    struct pipe_box box = mailbox_new();
    bool failed = write(box.write_fd, shm_ptr(heap, ref), 1) < 0;
    require(!failed || errno == EFAULT);
    mailbox_close(box);
    return failed;
}

static shm_ref freed_object(shm_heap *heap, size_t size)
{
    shm_ref ref = stamped_alloc(heap, size, 1);
    require_ok(shm_free(heap, ref));
    return ref;
}

START_TEST(freed_memory_is_poisoned_for_every_process_and_not_reused_at_once)
{
    shm_heap *heap = start_debugging("64M"), *other = attach_plainly();
    shm_ref before = stamped_alloc(heap, 48, 2), small = freed_object(heap, 48);
    shm_ref after = stamped_alloc(heap, 48, 3), large = freed_object(heap, MIB);
    require(is_poisoned(other, small, 48) && is_poisoned(other, large, MIB));
    require(has_stamp(heap, before, 48, 2) && has_stamp(heap, after, 48, 3));

    shm_ref foreign = stamped_alloc(other, 48, 4);
    require_ref(shm_realloc(heap, foreign, 4096));
    require(is_poisoned(other, foreign, 48));

    shm_region *region = shm_region_new(heap);
    shm_ref member = require_ref(shm_region_alloc(region, 100));
    require_ok(shm_region_free(region));
    require(is_poisoned(other, member, 100));
    require_heap_sound();
}
END_TEST

START_TEST(poison_never_shows_in_zeroed_objects)
{
    shm_heap *heap = start_debugging("16M");
    struct random random = random_stream(0);
    for (int i = 0; i < 3000; i++) {
        size_t size = random_size(&random, 256 * KIB);
        shm_ref ref = require_ref(shm_calloc(heap, 1, size));
        require(is_zeroed(heap, ref, size));
        require_ok(shm_free(heap, ref));
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(touching_a_freed_large_object_is_a_segmentation_fault)
{
    shm_heap *heap = start_debugging("64M");
    pid_t child;
    IN_CHILD (child) {
        require_ok(setrlimit(RLIMIT_CORE, &(struct rlimit){0}));
        signal(SIGSEGV, SIG_DFL); /* and not a sanitizer's report */
        shm_ref ref = freed_object(heap, MIB);
        require(stamped_alloc(heap, MIB, 2) != ref);
        *(volatile char *)shm_ptr(heap, ref + MIB / 2) = 1;
    }
    require_eq(child_wait(child), KILLED_BY(SIGSEGV));
    run_ok("shmctl trim && shmstat --check --strict");
    require_eq(stats_of(heap).cached_bytes, 0);
}
END_TEST

START_TEST(a_trim_leaves_the_quarantine_alone_and_a_second_free_is_refused)
{
    shm_heap *heap = start_debugging("64M"), *other = attach_plainly();
    shm_ref ref = freed_object(heap, MIB);
    run_ok("shmctl trim");
    require(stamped_alloc(other, MIB, 2) != ref);
    require(faults(heap, ref) && faults(heap, ref + MIB - 1) && !faults(heap, ref + MIB));
    require_error(shm_free(heap, ref), -1, EINVAL);
    require_error(shm_free(heap, freed_object(heap, 64)), -1, EINVAL);
    require_error(shm_alloc(NULL, 64), 0, EINVAL);
    require_heap_sound();
}
END_TEST

START_TEST(the_quarantine_is_bounded_and_what_leaves_it_can_be_used)
{
    shm_heap *heap = start_debugging("64M"), *other = attach_plainly();
    require(faults(heap, freed_object(heap, 50 * MIB)));
    require_le(stats_of(heap).cached_bytes, 4 * MIB);
    struct random random = random_stream(0);
    for (uint64_t tag = 0; tag < 300; tag++) {
        size_t size = 128 * KIB + random_size(&random, MIB);
        shm_ref ref = stamped_alloc(other, size, tag);
        require(has_stamp(heap, ref, size, tag));
        require_ok(shm_free(heap, ref));
        require(faults(heap, ref + 64 * KIB));
        require_le(stats_of(heap).cached_bytes, 4 * MIB);
    }
    require_heap_empty(heap);
}
END_TEST

START_TEST(the_quarantine_gives_way_at_the_limit)
{
    shm_heap *heap = start_debugging("16M");
    freed_object(heap, 512 * KIB);
    freed_object(heap, 512 * KIB);
    stamped_alloc(heap, 16 * MIB - 64 * KIB, 2);
    require_heap_sound();
}
END_TEST

START_TEST(a_fork_child_can_use_what_its_parent_had_in_quarantine)
{
    shm_heap *heap = start_debugging("64M");
    shm_ref ref = freed_object(heap, MIB);
    struct pipe_box box = mailbox_new();
    pid_t child;
    IN_CHILD (child) {
        require(has_stamp(heap, mailbox_receive(box), MIB, 2));
    }
    require(faults(heap, ref));
    require_ok(shm_flush(heap));
    require_eq(stamped_alloc(heap, MIB, 2), ref);
    mailbox_send(box, ref);
    child_join(child);
}
END_TEST

int main(void)
{
    return RUN_TESTS("debug", freed_memory_is_poisoned_for_every_process_and_not_reused_at_once,
                     poison_never_shows_in_zeroed_objects,
                     touching_a_freed_large_object_is_a_segmentation_fault,
                     a_trim_leaves_the_quarantine_alone_and_a_second_free_is_refused,
                     the_quarantine_is_bounded_and_what_leaves_it_can_be_used,
                     the_quarantine_gives_way_at_the_limit,
                     a_fork_child_can_use_what_its_parent_had_in_quarantine);
}

/* Giving memory back where the kernel's pages may be larger than the heap's. Each test runs for
 * several sizes of object, chosen so that neighbours share kernel pages of 16 and 64 KiB. */
#include <sched.h>
#include <sys/mount.h>

#include "tests/kernels/guest.h"
#include "tests/support/privilege.h"

enum { OBJECTS = 120 };

static const size_t sizes[] = {40 * KIB, 72 * KIB, 200 * KIB};

/* Each of these works on every `step`th object, beginning with `first`. */
static void allocate(shm_heap *heap, shm_ref *refs, size_t size, size_t first, size_t step)
{
    for (size_t i = first; i < OBJECTS; i += step) {
        refs[i] = require_ref(shm_calloc(heap, 1, size));
        require(is_zeroed(heap, refs[i], size));
        stamp(heap, refs[i], size, i);
    }
}

static void free_and_trim(shm_heap *heap, const shm_ref *refs, size_t first, size_t step)
{
    for (size_t i = first; i < OBJECTS; i += step)
        require_ok(shm_free(heap, refs[i]));
    require_ok(shm_trim(heap));
}

static void require_intact(shm_heap *heap, const shm_ref *refs, size_t size, size_t first,
                           size_t step)
{
    size_t damaged = 0;
    for (size_t i = first; i < OBJECTS; i += step)
        damaged += !has_stamp(heap, refs[i], size, i);
    require_msg(damaged == 0, "%zu objects of %zu bytes lost data", damaged, size);
}

/* The mount belongs to the test's own namespace, and so ends with its processes. */
static void mount_spare_disk(void)
{
    require_ok(mount("/dev/vdb", "/mnt", "ext4", 0, NULL));
}

static pid_t start_on_spare_disk(size_t size)
{
    mount_spare_disk();
    return shmd_start(NULL, text_of("--limit 48M --backing /mnt/heap-%zu", size));
}

/* Unmounting drops the page cache, so what is read afterwards comes from the disk. */
static void stop_and_unmount(shm_heap *heap, pid_t keeper)
{
    require_ok(shm_detach(heap));
    shmd_stop(keeper);
    WAIT_UNTIL(umount("/mnt") == 0);
}

START_TEST(objects_on_ext4_survive_trimming_a_stop_and_a_remount)
{
    size_t size = sizes[_i];
    require(enter_namespaces(CLONE_NEWNS));
    require_ok(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
    pid_t keeper = start_on_spare_disk(size);
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref table = require_ref(shm_calloc(heap, OBJECTS, sizeof(shm_ref)));
    require_ok(shm_root_set(heap, "table", table));
    shm_ref *refs = shm_ptr(heap, table);
    allocate(heap, refs, size, 0, 1);
    for (size_t first = 0; first < 2; first++) {
        free_and_trim(heap, refs, first, 3);
        allocate(heap, refs, size, first, 3);
    }
    require_intact(heap, refs, size, 0, 1);
    stop_and_unmount(heap, keeper);

    keeper = start_on_spare_disk(size);
    heap = heap_attach(NULL, 0);
    require_intact(heap, shm_ptr(heap, require_ref(shm_root_get(heap, "table"))), size, 0, 1);
    require_heap_sound();
    stop_and_unmount(heap, keeper);
}
END_TEST

START_TEST(neighbours_that_are_freed_at_different_times_are_all_returned)
{
    size_t size = sizes[_i];
    shm_ref refs[OBJECTS];
    shmd_start(NULL, "--limit 64M --no-huge-pages");
    shm_heap *heap = heap_attach(NULL, 0);

    /* Freeing all at once shows what the heap's own records keep resident. */
    allocate(heap, refs, size, 0, 1);
    free_and_trim(heap, refs, 0, 1);
    uint64_t records = stats_of(heap).resident_bytes;

    allocate(heap, refs, size, 0, 1);
    require_le(OBJECTS * size, stats_of(heap).resident_bytes);
    free_and_trim(heap, refs, 0, 2);
    require_intact(heap, refs, size, 1, 2);
    free_and_trim(heap, refs, 1, 2);
    require_le(stats_of(heap).resident_bytes, records + 4 * (size_t)getpagesize());

    allocate(heap, refs, size, 0, 1);
    require_heap_sound();
}
END_TEST

int main(void)
{
    exit_unless_in_guest();
    Suite *suite = suite_create("large pages");
    TCase *tests = add_case(suite, "large pages");
    tcase_add_loop_test(tests, objects_on_ext4_survive_trimming_a_stop_and_a_remount, 0,
                        COUNT_OF(sizes));
    tcase_add_loop_test(tests, neighbours_that_are_freed_at_different_times_are_all_returned, 0,
                        COUNT_OF(sizes));
    return run_suite(suite);
}

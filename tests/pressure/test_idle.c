/* What idle and stopped workers keep from the others. */
#include "client/process/current.h"
#include "tests/support/objects.h"

enum { MOST_WORKERS = 1000, HELD_OBJECTS = 40 };

static shm_heap *heap;

static void start(const char *limit)
{
    shmd_start(NULL, text_of("--limit %s --no-huge-pages", limit));
    heap = heap_attach(NULL, 0);
}

/* Uses most size classes, a large object, a region and holds, and frees it all. */
static void work(int rounds)
{
    for (int round = 0; round < rounds; round++) {
        for (size_t size = 8; size <= 4 * KIB; size += size / 8 + 1)
            require_ok(shm_free(heap, require_ref(shm_alloc(heap, size))));
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, 40 * KIB))));
    }
    shm_region *region = shm_region_new(heap);
    require_ref(shm_region_alloc(region, 100));
    require_ok(shm_region_free(region));
    shm_ref held[HELD_OBJECTS];
    for (int i = 0; i < HELD_OBJECTS; i++)
        held[i] = require_ref(shm_new(heap, 16, 0));
    for (int i = 0; i < HELD_OBJECTS; i++)
        require_ok(shm_release(heap, held[i]));
}

enum arrival { ONE_BY_ONE, ALL_AT_ONCE };

static void leave_idle_workers(int count, int rounds, enum arrival arrival)
{
    struct pipe_box done = mailbox_new();
    for (int i = 0; i < count; i++) {
        pid_t child;
        IN_CHILD (child) {
            work(rounds);
            mailbox_send(done, 0);
            sleep_until_killed();
        }
        if (arrival == ONE_BY_ONE)
            mailbox_receive(done);
    }
    for (int i = 0; i < count && arrival == ALL_AT_ONCE; i++)
        mailbox_receive(done);
    mailbox_close(done);
}

static uint64_t pages_in_use_after_trim(void)
{
    require_eq(live_after_collection(heap), 0);
    require_ok(shm_trim(heap));
    return heap_bytes_in_use((struct heap *)heap);
}

START_TEST(sixty_four_workers_all_work_in_ten_mebibytes)
{
    start("10M");
    leave_idle_workers(64, 20, ONE_BY_ONE);
    leave_idle_workers(64, 20, ALL_AT_ONCE);
    require_le(pages_in_use_after_trim(), 10 * MIB / 8);
    require_heap_sound();
}
END_TEST

static void require_most_of_the_heap_left(enum arrival arrival)
{
    const size_t limit = 256 * MIB, size = 1 * KIB;
    start("256M");
    leave_idle_workers(soaking() ? MOST_WORKERS : 150, 20, arrival);
    require_le(pages_in_use_after_trim(), limit / 8);
    size_t count = 0;
    while (shm_alloc(heap, size))
        count++;
    require_eq(shm_last_shortage(), SHM_SHORTAGE_FULL);
    require_le(limit / 100 * 85, count * size);
}

START_TEST(workers_that_came_one_by_one_leave_most_of_the_heap)
{
    require_most_of_the_heap_left(ONE_BY_ONE);
}
END_TEST

START_TEST(workers_that_came_at_once_leave_most_of_the_heap)
{
    require_most_of_the_heap_left(ALL_AT_ONCE);
}
END_TEST

START_TEST(workers_that_did_little_leave_a_busy_one_its_cache)
{
    start("32M");
    leave_idle_workers(100, 1, ONE_BY_ONE);
    for (int i = 0; i < 2000; i++)
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, 64))));
    require(mcache_of(heap)->small.bytes > 0);
}
END_TEST

START_TEST(a_thread_with_no_budget_makes_sound_objects_of_every_kind)
{
    enum { COUNT = 3000 };
    static shm_ref manual[COUNT], collected[COUNT];
    start("8M");
    leave_idle_workers(30, 100, ONE_BY_ONE);
    for (uint64_t i = 0; i < COUNT; i++) {
        manual[i] = stamped_alloc(heap, 1 + i % 700, i);
        collected[i] = stamped_new(heap, 1 + i % 300, i);
        shm_ref zeroed = require_ref(shm_calloc(heap, 1, 2000));
        require(is_zeroed(heap, zeroed, 2000));
        stamp(heap, zeroed, 2000, i);
        require_ok(shm_free(heap, zeroed));
    }
    require_eq(mcache_of(heap)->small.bytes, 0);
    require_eq(live_after_collection(heap), 2 * COUNT);
    for (uint64_t i = 0; i < COUNT; i++) {
        require(has_stamp(heap, manual[i], 1 + i % 700, i));
        require(has_stamp(heap, collected[i], 1 + i % 300, i));
    }
    require_heap_sound();
}
END_TEST

START_TEST(a_dead_workers_budget_returns_to_the_pool)
{
    start("8M");
    for (int i = 0; i < 30; i++) {
        struct pipe_box done = mailbox_new();
        pid_t child;
        IN_CHILD (child) {
            work(20);
            mailbox_send(done, mcache_of(heap)->budget.bytes);
            sleep_until_killed();
        }
        require_le(8 * MIB / 32, mailbox_receive(done));
        child_kill(child);
        mailbox_close(done);
        require_ok(shm_trim(heap));
    }
}
END_TEST

int main(void)
{
    return RUN_TESTS("idle", sixty_four_workers_all_work_in_ten_mebibytes,
                     workers_that_came_one_by_one_leave_most_of_the_heap,
                     workers_that_came_at_once_leave_most_of_the_heap,
                     workers_that_did_little_leave_a_busy_one_its_cache,
                     a_thread_with_no_budget_makes_sound_objects_of_every_kind,
                     a_dead_workers_budget_returns_to_the_pool);
}

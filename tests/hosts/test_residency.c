/* What is resident stays within the limit under mlockall, is kept by shm_lock_memory, and is judged
 * rightly by any user. Every heap here has a small capacity, which bounds what a fault could take.
 */
#include "client/handle/handle.h"
#include "heap/page/shard_tx.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"

#include <sys/mman.h>
#include <sys/resource.h>

#define SMALL_HEAP "--limit 16M --capacity 256M"
#define NEEDS_LOCKING "this user, or a sanitizer, does not allow that much to be locked"

/* The header, the tables and the records of a nearly empty heap, with kernel pages of any size. */
#define NEARLY_EMPTY (6 * MIB)

/* A sanitizer turns mlock into nothing, and could not have its shadow memory locked. */
static bool can_lock(size_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    bool sanitized = mlock(NULL, 1) == 0;
    bool allowed = !sanitized && mlock2(memory, bytes, MLOCK_ONFAULT) == 0;
    munmap(memory, bytes);
    return allowed;
}

static void allow_locking_only(size_t bytes)
{
    require_ok(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){bytes, bytes}));
    if (geteuid() == 0)
        drop_privileges();
}

static void use_in_a_child_too(shm_heap *heap)
{
    churn(heap, 0, 200);
    pid_t child;
    IN_CHILD (child) {
        churn(heap, 1, 200);
    }
    child_join(child);
}

static void attach_after_mlockall(void)
{
    require_ok(mlockall(MCL_FUTURE));
    shm_heap *reader = heap_attach(NULL, SHM_ATTACH_READONLY);
    shm_heap *heap = heap_attach(NULL, 0);
    require_le(stats_of(reader).resident_bytes, MIB);
    require_eq((uintptr_t)shm_ptr(heap, SHM_MAX_ALIGN) % SHM_MAX_ALIGN, 0);
    shm_ref ref = stamped_alloc(heap, MIB, 1);
    require(has_stamp(reader, ref, MIB, 1));
    require_ok(shm_free(heap, ref));
    use_in_a_child_too(heap);
}

START_TEST(attaching_after_mlockall_touches_nothing)
{
    if (!can_lock(1024 * MIB))
        SKIP_TEST(NEEDS_LOCKING);
    shmd_start(NULL, SMALL_HEAP);
    attach_after_mlockall();
}
END_TEST

START_TEST(attaching_after_mlockall_needs_no_privilege)
{
    if (!can_lock(2 * MIB))
        SKIP_TEST(NEEDS_LOCKING);
    run_ok("chmod 755 %s", runtime_dir());
    shmd_start(NULL, SMALL_HEAP " --allow-user nobody");
    pid_t child;
    IN_CHILD (child) {
        /* There is room for single pages, but not for a thread's cache or the profiler's table. */
        allow_locking_only(24 * (size_t)getpagesize());
        attach_after_mlockall();
    }
    child_join(child);
}
END_TEST

START_TEST(what_mlockall_reads_after_attaching_is_given_back_and_no_object_with_it)
{
    if (!can_lock(1024 * MIB))
        SKIP_TEST(NEEDS_LOCKING);
    shmd_start(NULL, SMALL_HEAP);
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref kept = stamped_alloc(heap, MIB, 1);
    pid_t child;
    struct pipe_box locked = mailbox_new();
    IN_CHILD (child) {
        require_ok(mlockall(MCL_CURRENT | MCL_FUTURE));
        use_in_a_child_too(heap);
        require_ok(shm_flush(heap));
        mailbox_send(locked, 0);
        sleep_until_killed();
    }
    churn(heap, 2, 2000);
    require_ok(shm_flush(heap));
    mailbox_receive(locked);
    WAIT_UNTIL(stats_of(heap).resident_bytes <= 16 * MIB + NEARLY_EMPTY);
    require_ok(shm_trim(heap));
    require_le(stats_of(heap).resident_bytes, NEARLY_EMPTY);
    require(has_stamp(heap, kept, MIB, 1));
    require_heap_sound();
    child_kill(child);
}
END_TEST

/* It needs no privilege to fill the holes as mlockall does. */
START_TEST(holes_that_a_reader_fills_are_punched_again)
{
    shmd_start(NULL, "--limit 4M --capacity 80M");
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref kept = stamped_alloc(heap, 100, 1);
    require_ok(shm_root_set(heap, "kept", kept));
    shm_heap *reader = heap_attach(NULL, SHM_ATTACH_READONLY);
    for (const char *at = shm_ptr(reader, 1); shm_heap_of(at) == reader; at += 4 * KIB)
        (void)*(const volatile char *)at;
    require_ok(shm_trim(heap));
    require_le(stats_of(heap).resident_bytes, NEARLY_EMPTY);
    require(has_stamp(heap, shm_root_get(heap, "kept"), 100, 1));
    require_heap_sound();
}
END_TEST

static long faults_while_filling(shm_heap *heap)
{
    struct rusage before, after;
    require_ok(getrusage(RUSAGE_THREAD, &before));
    shm_ref ref = stamped_alloc(heap, 15 * MIB, 1);
    require_ok(getrusage(RUSAGE_THREAD, &after));
    require_ok(shm_free(heap, ref));
    return after.ru_minflt - before.ru_minflt;
}

START_TEST(a_locked_heap_stays_resident_until_its_locker_dies)
{
    if (!can_lock(32 * MIB))
        SKIP_TEST(NEEDS_LOCKING);
    shmd_start(NULL, SMALL_HEAP " --no-huge-pages");
    shm_heap *heap = heap_attach(NULL, 0);
    struct pipe_box locked = mailbox_new();
    pid_t locker;
    IN_CHILD (locker) {
        require_ok(shm_lock_memory(heap));
        for (int round = 0; round < 2; round++) {
            /* The thread's own cache, stack and code may fault. The object would 240 times or more.
             */
            require_le(faults_while_filling(heap), 100);
            require_ok(shm_trim(heap));
        }
        mailbox_send(locked, 0);
        sleep_until_killed();
    }
    mailbox_receive(locked);
    require_ok(shm_trim(heap));
    require_le(16 * MIB, stats_of(heap).resident_bytes);
    require_le(stats_of(heap).resident_bytes, 16 * MIB + 10 * MIB);
    require_heap_sound();

    child_kill(locker);
    wait_for_clients(heap, 1);
    require_ok(shm_trim(heap));
    require_le(stats_of(heap).resident_bytes, NEARLY_EMPTY);
}
END_TEST

/* The free pages of records take the heap over the bound, and no one would punch them anyway. */
START_TEST(locked_pages_in_a_busy_chunk_hold_no_allocation_up)
{
    if (!can_lock(32 * MIB))
        SKIP_TEST(NEEDS_LOCKING);
    shmd_start(NULL, "--limit 4M --capacity 256M --no-huge-pages");
    shm_heap *heap = heap_attach(NULL, 0);
    require_ok(shm_lock_memory(heap));
    struct pipe_box ready = mailbox_new();
    pid_t holder;
    IN_CHILD (holder) {
        struct shard_tx tx;
        require(shard_tx_begin_in(&heap->heap, MHEAP_SHARDS / 2, &tx));
        require(shard_tx_lock_pages(&tx, &heap->heap.records, 1, 1, NULL));
        mailbox_send(ready, 0);
        sleep_until_killed();
    }
    mailbox_receive(ready);
    require_ref(shm_alloc(heap, 3 * MIB));
}
END_TEST

START_TEST(a_refused_lock_says_why_and_takes_no_memory)
{
    if (!can_lock(2 * MIB))
        SKIP_TEST(NEEDS_LOCKING);
    shmd_start(NULL, SMALL_HEAP);
    shm_heap *heap = heap_attach(NULL, 0);
    require_error(shm_lock_memory(NULL), -1, EINVAL);
    require_error(shm_lock_memory(heap_attach(NULL, SHM_ATTACH_READONLY)), -1, EROFS);
    pid_t child;
    IN_CHILD (child) {
        allow_locking_only(MIB);
        require_error(shm_lock_memory(heap), -1, ENOMEM);
        require_contains(shm_last_error(), "ulimit -l");
        require_le(stats_of(heap).resident_bytes, MIB);
        churn(heap, 0, 200);
    }
    child_join(child);
}
END_TEST

/* With a read-only user the heap's file is not writable by others, and mincore lies to them. */
START_TEST(untouched_objects_of_another_user_are_not_prefaulted)
{
    if (geteuid() != 0)
        SKIP_TEST("only root can become another user");
    shmd_start(NULL, "--limit 512M --capacity 512M --allow-user nobody --allow-user 65533:ro");
    shm_heap *heap = heap_attach(NULL, 0);
    pid_t child;
    IN_CHILD (child) {
        drop_privileges();
        for (int i = 0; i < 12; i++)
            require_ref(shm_alloc(heap, 32 * MIB));
    }
    child_join(child);
    require_le(stats_of(heap).resident_bytes, 64 * MIB + NEARLY_EMPTY);
}
END_TEST

int main(void)
{
    return RUN_TESTS("residency", attaching_after_mlockall_touches_nothing,
                     attaching_after_mlockall_needs_no_privilege,
                     what_mlockall_reads_after_attaching_is_given_back_and_no_object_with_it,
                     holes_that_a_reader_fills_are_punched_again,
                     a_locked_heap_stays_resident_until_its_locker_dies,
                     locked_pages_in_a_busy_chunk_hold_no_allocation_up,
                     a_refused_lock_says_why_and_takes_no_memory,
                     untouched_objects_of_another_user_are_not_prefaulted);
}

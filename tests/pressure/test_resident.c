/* The kernel never holds much more for a heap than its limit, whatever the broker is doing. */
#include <signal.h>
#include <sys/mman.h>

#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/page/pages.h"
#include "heap/page/resident.h"
#include "heap/page/shard_tx.h"
#include "os/mem.h"
#include "tests/support/objects.h"

#define LIMIT (16 * MIB)

enum { MOST_BUFFERS = 2048 };

static shm_heap *heap;
static pid_t keeper;
static size_t limit;

static void start(size_t bytes)
{
    limit = bytes;
    keeper = shmd_start(NULL, text_of("--limit %zu", limit));
    heap = heap_attach(NULL, 0);
}

/* With no broker, only the clients can return memory. */
static void start_with_no_broker(size_t bytes)
{
    start(bytes);
    shmd_kill(keeper);
}

static void require_within_the_bound(void)
{
    require_le(mem_resident_bytes(heap->heap.fd), limit + limit / 10 + 2 * MIB);
}

static shm_ref written(shm_ref ref, size_t size)
{
    if (ref)
        memset(shm_ptr(heap, ref), 1, size);
    require_within_the_bound();
    return ref;
}

/* Fills the heap, and frees three buffers in four. The holes are too short for a buffer of four
 * times the size. Returns how many there was room for. */
static size_t leave_holes(size_t size)
{
    static shm_ref refs[MOST_BUFFERS];
    size_t count = 0;
    while ((refs[count] = written(shm_alloc(heap, size), size)))
        require_le(++count, MOST_BUFFERS - 1);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_FULL);
    for (size_t i = 0; i < count; i++)
        if (i % 4 != 0)
            require_ok(shm_free(heap, refs[i]));
    require_ok(shm_flush(heap));
    return count;
}

static const struct {
    size_t limit;
    int signal; /* for the broker */
} brokers[] = {{LIMIT, SIGCONT}, {LIMIT, SIGSTOP}, {LIMIT, SIGKILL}, {2 * MIB, SIGKILL}};

START_TEST(growing_buffers_keep_within_the_bound)
{
    start(brokers[_i].limit);
    if (brokers[_i].signal == SIGKILL)
        shmd_kill(keeper);
    else
        require_ok(kill(broker_pid(keeper), brokers[_i].signal));
    size_t room = limit;
    for (size_t size = 40 * KIB; size < room / 2; size *= 4) {
        size_t count = leave_holes(size);
        require_le(room * 9 / 10, (count + 1) * size); /* None of the limit is lost to the bound. */
        room -= (count + 3) / 4 * size;
    }
}
END_TEST

START_TEST(objects_that_are_touched_long_after_they_were_made_count_too)
{
    enum { COUNT = 10 };
    shm_ref refs[COUNT];
    start_with_no_broker(LIMIT);
    leave_holes(40 * KIB);
    for (size_t i = 0; i < COUNT; i++)
        refs[i] = require_ref(shm_calloc(heap, 1, MIB));
    for (size_t i = 0; i < COUNT; i++) {
        require(is_zeroed(heap, refs[i], MIB));
        written(refs[i], MIB);
    }
}
END_TEST

START_TEST(an_object_that_grows_in_place_counts_too)
{
    start_with_no_broker(LIMIT);
    leave_holes(40 * KIB);
    shm_ref ref = stamped_alloc(heap, MIB, 1);
    for (size_t size = 2 * MIB; size <= 10 * MIB; size += MIB) {
        ref = require_ref(shm_realloc(heap, ref, size));
        require(has_stamp(heap, ref, MIB, 1));
        written(ref + MIB, size - MIB);
    }
}
END_TEST

static const char *long_name(size_t number)
{
    static char name[200];
    (void)snprintf(name, sizeof name, "%0190zu", number);
    return name;
}

/* Records and objects have separate pages, so neither can reuse what the other has freed. */
START_TEST(records_and_objects_take_each_others_place)
{
    enum { ROOTS = 40000 };
    start_with_no_broker(LIMIT);
    shm_ref small = require_ref(shm_alloc(heap, 8));
    require_ok(shm_free(heap, written(require_ref(shm_alloc(heap, 15 * MIB)), 15 * MIB)));
    for (size_t i = 0; i < ROOTS; i++)
        require_ok(shm_root_set(heap, long_name(i), small));
    require_within_the_bound();
    for (size_t i = 0; i < ROOTS; i++)
        require_ok(shm_root_remove(heap, long_name(i)));
    written(require_ref(shm_alloc(heap, 14 * MIB)), 14 * MIB);
}
END_TEST

/* A hole cannot be punched through a locked mapping, nor through a descriptor that is closed. */
START_TEST(a_client_has_two_ways_to_return_pages)
{
    start_with_no_broker(2 * MIB);
    shm_ref hole = written(require_ref(shm_alloc(heap, 1800 * KIB)), 1800 * KIB);
    require_ref(shm_alloc(heap, 40 * KIB));
    require_ok(shm_free(heap, hole));
    int fd = dup(heap->heap.fd);
    require_ok(_i ? mlock(shm_ptr(heap, hole + 1799 * KIB), 1) : close(heap->heap.fd));
    require_ref(shm_calloc(heap, 1, 1900 * KIB));
    require_le(mem_resident_bytes(fd), 1500 * KIB);
}
END_TEST

/* Each object is a region of its own, so that a kill leaks nothing. */
static __attribute__((noreturn)) void replace_buffers(uint64_t stream)
{
    shm_region *regions[6] = {0};
    for (struct random random = random_stream(stream);;) {
        shm_region **region = &regions[random_below(&random, COUNT_OF(regions))];
        size_t size = random_size(&random, 6 * MIB) | 64 * KIB;
        require(!*region || shm_region_free(*region) == 0);
        *region = shm_region_new(heap);
        shm_ref ref = shm_region_alloc(*region, size);
        require(written(ref, size) || errno == ENOMEM);
    }
}

START_TEST(workers_that_are_killed_at_random_keep_within_the_bound)
{
    enum { WORKERS = 4 };
    struct random random = random_stream(0);
    pid_t workers[WORKERS] = {0};
    start_with_no_broker(LIMIT);
    leave_holes(40 * KIB);
    for (uint64_t round = 1; round <= (soaking() ? 5000 : 100); round++) {
        pid_t *worker = &workers[round % WORKERS];
        if (*worker)
            child_kill(*worker);
        IN_CHILD (*worker)
            replace_buffers(round);
        for (uint64_t looks = random_below(&random, 20); looks > 0; looks--) {
            require_within_the_bound();
            usleep(200);
        }
    }
    for (size_t i = 0; i < WORKERS; i++)
        child_kill(workers[i]);
    require_no_child_failed();
    keeper = shmd_start(NULL, "");
    require_heap_sound();
}
END_TEST

/* Has a child begin a shard_tx, do this much, and stop. */
static pid_t stop_in_a_shard_tx(void (*work)(struct shard_tx *tx))
{
    pid_t child;
    struct pipe_box ready = mailbox_new();
    IN_CHILD (child) {
        struct shard_tx tx;
        require(shard_tx_begin_in(&heap->heap, MHEAP_SHARDS / 2, &tx));
        work(&tx);
        mailbox_send(ready, 1);
        sleep_until_killed();
    }
    mailbox_receive(ready);
    heap->heap.patience_ms = 50;
    return child;
}

static void lock_the_holes(struct shard_tx *tx)
{
    require(shard_tx_lock_pages(tx, &tx->heap->objects, CHUNK_PAGES, LIMIT / PAGE_BYTES, NULL));
}

/* The second time is as under strict overcommit, where taking a page makes it resident. */
START_TEST(idle_pages_that_a_stopped_process_has_locked_count_as_held_up)
{
    start_with_no_broker(LIMIT);
    atomic_store(&heap->heap.header->charges_ahead, (uint32_t)_i);
    leave_holes(40 * KIB);
    pid_t stopped = stop_in_a_shard_tx(lock_the_holes);
    written(require_ref(shm_alloc(heap, MIB)), MIB);
    require_error(shm_alloc(heap, 8 * MIB), 0, ENOMEM);
    require_within_the_bound();
    require_eq(shm_last_shortage(), SHM_SHORTAGE_HELD_UP);
    require_contains(shm_last_error(), text_of("%d", stopped));
    child_kill(stopped);
    written(require_ref(shm_alloc(heap, 8 * MIB)), 8 * MIB);
}
END_TEST

/* As one does that has lost a race for the last room, and has yet to roll back. */
static void count_too_many_pages(struct shard_tx *tx)
{
    struct pagealloc *space = &tx->heap->objects;
    uint32_t count = 10 * MIB / PAGE_BYTES;
    require(!pages_take(tx, space, pages_find(tx, space, count, CHUNK_PAGES), count, WITHIN_LIMIT));
}

START_TEST(a_stopped_loser_does_not_make_the_heap_look_full)
{
    start(LIMIT);
    require_ref(shm_calloc(heap, 1, 10 * MIB));
    pid_t loser = stop_in_a_shard_tx(count_too_many_pages);
    require_error(shm_alloc(heap, MIB), 0, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_HELD_UP);
    require_contains(shm_last_error(), text_of("%d", loser));
    require_error(shm_alloc(heap, 7 * MIB), 0, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_FULL);
    child_kill(loser);
    require_ref(shm_alloc(heap, MIB));
}
END_TEST

/* The loser locks the idle pages after the winner has passed the limit's check, and before it makes
 * room. The first holder only keeps pages_take from punching them before that. */
START_TEST(the_winner_of_a_race_for_the_last_room_keeps_within_the_bound)
{
    start_with_no_broker(LIMIT);
    shm_ref hole = written(require_ref(shm_alloc(heap, 12 * MIB)), 12 * MIB);
    require_ok(shm_free(heap, hole));
    struct pagealloc *space = &heap->heap.objects;
    uint32_t count = 8 * MIB / PAGE_BYTES, page = 2 * LIMIT / PAGE_BYTES;
    struct shard_tx winner;
    require(shard_tx_begin(&heap->heap, &winner));
    require(shard_tx_lock_pages(&winner, space, page, count, NULL));
    pid_t holder = stop_in_a_shard_tx(lock_the_holes);
    require(!pages_take(&winner, space, page, count, WITHIN_LIMIT));
    child_kill(holder);
    clients_retire_dead(&heap->heap);
    stop_in_a_shard_tx(count_too_many_pages);
    require(!resident_make_room(&winner));
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("resident");
    TCase *tests = add_case(suite, "resident");
    tcase_add_loop_test(tests, growing_buffers_keep_within_the_bound, 0, COUNT_OF(brokers));
    tcase_add_test(tests, objects_that_are_touched_long_after_they_were_made_count_too);
    tcase_add_test(tests, an_object_that_grows_in_place_counts_too);
    tcase_add_test(tests, records_and_objects_take_each_others_place);
    tcase_add_loop_test(tests, a_client_has_two_ways_to_return_pages, 0, 2);
    tcase_add_test(tests, workers_that_are_killed_at_random_keep_within_the_bound);
    tcase_add_loop_test(tests, idle_pages_that_a_stopped_process_has_locked_count_as_held_up, 0, 2);
    tcase_add_test(tests, a_stopped_loser_does_not_make_the_heap_look_full);
    tcase_add_test(tests, the_winner_of_a_race_for_the_last_room_keeps_within_the_bound);
    return run_suite(suite);
}

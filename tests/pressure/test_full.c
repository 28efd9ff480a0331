/* ENOMEM means that the heap is full: calls wait their turn, and for the collector. */
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/base/mailbox.h"
#include "heap/base/threads.h"
#include "heap/page/memory_queue.h"
#include "heap/span/spanset.h"
#include "tests/support/objects.h"

enum { MOST_WORKERS = 100 };

static shm_heap *heap;
static pid_t keeper;

static void start(size_t limit)
{
    keeper = shmd_start(NULL, text_of("--limit %zu --no-huge-pages", limit));
    heap = heap_attach(NULL, 0);
}

/* Roots this many bytes, as small objects and a few large ones. */
static void make_reachable(size_t bytes)
{
    size_t count = bytes / 2 / KIB;
    shm_ref all = require_ref(shm_new(heap, (count + 4) * sizeof(shm_ref), count + 4));
    for (size_t i = 0; i < count + 4; i++) {
        shm_ref part = require_ref(shm_new(heap, i < count ? KIB : bytes / 8, 0));
        require_ok(shm_store(heap, all, i, part));
        require_ok(shm_release(heap, part));
    }
    require_ok(shm_root_set(heap, "reachable", all));
    require_ok(shm_release(heap, all));
    require_ok(shm_flush(heap));
}

static void drop(shm_ref ref)
{
    require_ok(shm_release(heap, require_ref(ref)));
}

/* One call of a kind that needs memory. It leaves nothing but garbage. */
static void use_memory(struct random *random, size_t largest, const char *name)
{
    /* Few size classes, so that the spans in use are a small part of the smallest heap. */
    size_t size = (size_t)16 << random_below(random, 12);
    size = random_below(random, 8) == 0 || size > largest ? largest : size;
    switch (random_below(random, 12)) {
    case 0:
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, size))));
        break;
    case 1: {
        shm_ref small = require_ref(shm_calloc(heap, 1, 16));
        require_ok(shm_free(heap, require_ref(shm_realloc(heap, small, size))));
        break;
    }
    case 2: {
        shm_region *region = shm_region_new(heap);
        require_ref(shm_region_alloc(region, size));
        require_ok(shm_region_free(region));
        break;
    }
    case 3: {
        shm_ref chan = require_ref(shm_chan_new(heap, 8));
        shm_ref object = require_ref(shm_new(heap, 16, 0));
        require_ok(shm_set_finalizer(heap, object, chan));
        require_ok(shm_root_set(heap, name, object));
        require_ok(shm_root_remove(heap, name));
        drop(object);
        drop(chan);
        break;
    }
    default:
        drop(shm_new(heap, size, 0));
    }
}

static pid_t start_worker(uint64_t stream, size_t largest, size_t calls)
{
    pid_t child;
    IN_CHILD (child) {
        struct random random = random_stream(stream);
        const char *name = text_of("worker %d", (int)(stream % MOST_WORKERS));
        for (size_t i = 0; i < calls; i++)
            use_memory(&random, largest, name);
    }
    return child;
}

/* What all the workers have in hand at once is at most a quarter of the limit. */
static size_t largest_for(size_t limit, size_t workers)
{
    return limit / 4 / workers / 4096 * 4096;
}

static const struct {
    size_t limit, workers;
} crowds[] = {{8 * MIB, 4}, {8 * MIB, 100}, {64 * MIB, 4}, {64 * MIB, 100}, {512 * MIB, 100}};

START_TEST(no_call_is_refused_while_half_of_the_heap_is_reachable)
{
    size_t limit = crowds[_i].limit, workers = crowds[_i].workers;
    size_t calls = (soaking() ? 1000000 : 20000) / workers;
    pid_t children[MOST_WORKERS];
    start(limit);
    make_reachable(limit / 2);
    for (size_t i = 0; i < workers; i++)
        children[i] = start_worker(i, largest_for(limit, workers), calls);
    for (size_t i = 0; i < workers; i++)
        child_join(children[i]);
    require_eq(shmstat_number("failed_allocations"), 0);
    require_heap_sound();
}
END_TEST

/* A killed worker may leak one manual object, so these make only small ones. */
START_TEST(workers_at_the_limit_go_on_while_others_are_killed_and_stopped)
{
    enum { WORKERS = 32, LARGEST = 4096 };
    struct random random = random_stream(MOST_WORKERS);
    pid_t children[WORKERS];
    start(16 * MIB);
    make_reachable(8 * MIB);
    for (size_t i = 0; i < WORKERS; i++)
        children[i] = start_worker(i, LARGEST, SIZE_MAX);
    for (size_t round = 1; round <= (soaking() ? 1500 : 30); round++) {
        size_t victim = random_below(&random, WORKERS);
        child_stop(children[victim]);
        for (int i = 0; i < 4; i++)
            drop(shm_new(heap, MIB, 0));
        child_kill(children[victim]);
        shm_root_remove(heap, text_of("worker %zu", victim));
        children[victim] = start_worker(victim + round * MOST_WORKERS, LARGEST, SIZE_MAX);
    }
    for (size_t i = 0; i < WORKERS; i++)
        child_kill(children[i]);
    require_heap_sound();
}
END_TEST

START_TEST(a_big_request_is_served_in_its_turn_among_quick_small_ones)
{
    enum { WORKERS = 16 };
    pid_t children[WORKERS];
    start(16 * MIB);
    make_reachable(8 * MIB);
    for (size_t i = 0; i < WORKERS; i++) {
        IN_CHILD (children[i]) {
            for (;;)
                drop(shm_new(heap, 4 * KIB, 0));
        }
    }
    for (int i = 0; i < 20; i++)
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, 6 * MIB))));
    for (size_t i = 0; i < WORKERS; i++)
        child_kill(children[i]);
}
END_TEST

START_TEST(a_program_with_no_collected_object_never_waits_for_the_broker)
{
    start(8 * MIB);
    pid_t broker = broker_pid(keeper);
    require_ok(kill(broker, SIGSTOP));
    wait_until_stopped(broker);
    chain_alloc(heap, KIB, SIZE_MAX);
    require_error(shm_alloc(heap, KIB), 0, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_FULL);
    require_eq(heap->heap.header->gc.wanted, 0);
    require_ok(kill(broker, SIGCONT));
}
END_TEST

static void fill_with_held_objects(shm_ref *last)
{
    for (shm_ref ref; (ref = shm_new(heap, 64 * KIB, 0));)
        *last = ref;
    require_eq(errno, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_FULL);
}

START_TEST(a_caller_can_tell_a_full_heap_from_a_collector_that_is_held_up)
{
    struct pipe_box opened = mailbox_new();
    shm_ref last = 0;
    pid_t child;
    start(8 * MIB);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_NONE);
    IN_CHILD (child) {
        mailbox_receive(opened);
        require_ok(shm_enter(heap));
        require_ok(raise(SIGSTOP));
    }
    fill_with_held_objects(&last);
    mailbox_send(opened, 0);
    wait_until_stopped(child);

    drop(last);
    for (int i = 0; i < 100; i++) { /* only the first of these waits */
        require_error(shm_alloc(heap, 64 * KIB), 0, ENOMEM);
        require_eq(shm_last_shortage(), SHM_SHORTAGE_HELD_UP);
        require_eq(errno, ENOMEM);
        require_contains(shm_last_error(), text_of("process %d ", child));
    }
    require_error(shm_free(heap, 1), -1, EINVAL);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_NONE);

    require_ok(kill(child, SIGCONT));
    child_join(child);
    last = require_ref(shm_new(heap, 64 * KIB, 0));

    require_ok(shm_enter(heap));
    drop(last);
    require_error(shm_new(heap, 64 * KIB, 0), 0, ENOMEM);
    require_eq(shm_last_shortage(), SHM_SHORTAGE_HELD_UP);
    require_contains(shm_last_error(), "shm_leave");
    require_ok(shm_leave(heap));
    require_ref(shm_alloc(heap, 64 * KIB));
}
END_TEST

START_TEST(the_reachable_bytes_are_those_of_the_last_cycle)
{
    start(8 * MIB);
    require_eq(shm_reachable_bytes(heap), 0);
    shm_ref kept = require_ref(shm_new(heap, 64 * KIB, 0));
    drop(shm_new(heap, 128 * KIB, 0));
    require_ok(shm_collect(heap));
    require_eq(shm_reachable_bytes(heap_attach(NULL, SHM_ATTACH_READONLY)), 64 * KIB);
    drop(kept);
    require_ok(shm_collect(heap));
    require_eq(shm_reachable_bytes(heap), 0);
}
END_TEST

START_TEST(a_refusal_with_nothing_to_free_neither_collects_nor_sweeps)
{
    shm_ref last = 0;
    start(8 * MIB);
    struct chain chain = chain_alloc(heap, KIB, 2000);
    for (shm_ref ref = chain.head; ref && words_of(heap, ref)[0]; ref = words_of(heap, ref)[0]) {
        shm_ref gone = words_of(heap, ref)[0]; /* every other one, so that no span is empty */
        words_of(heap, ref)[0] = words_of(heap, gone)[0];
        require_ok(shm_free(heap, gone));
    }
    fill_with_held_objects(&last);
    require_ok(shm_collect(heap));
    require_ok(shm_trim(heap));
    uint64_t collections = stats_of(heap).collections;
    require_error(shm_alloc(heap, 64 * KIB), 0, ENOMEM);
    require_eq(spanset_next(&heap->heap, SET_CHANGED, 0), 0);
    require_eq(stats_of(heap).collections, collections);

    /* The spans have been looked at, so these frees must make them known again. */
    pid_t child;
    IN_CHILD (child) {
        chain_free(heap, chain.head);
    }
    child_join(child);
    require_ref(shm_alloc(heap, MIB));
}
END_TEST

START_TEST(roots_can_be_replaced_and_exchanged_in_a_full_heap)
{
    start(2 * MIB);
    shm_ref first = require_ref(shm_alloc(heap, 8)), second = require_ref(shm_alloc(heap, 8));
    require_ok(shm_root_set(heap, "name 0", first));
    fill_to_the_limit(heap);
    uint64_t in_use = heap_bytes_in_use(&heap->heap);
    for (int i = 0; i < 20000; i++) {
        require_ok(shm_root_set(heap, text_of("name %d", i), second));
        require_ok(shm_root_remove(heap, text_of("name %d", i)));
        require_ok(shm_root_set(heap, text_of("name %d", i + 1), first));
    }
    require_ok(shm_trim(heap));
    require_le(heap_bytes_in_use(&heap->heap), in_use);
    require_heap_sound();
}
END_TEST

/* Puts a waiter in the queue that never runs again, and returns its slot. */
static const struct thread *add_stopped_waiter(uint64_t wanted_bytes)
{
    struct heap *shared = &heap->heap;
    struct waiting stopped;
    memory_queue_join(&stopped, shared, thread_claim(shared, shared->client),
                      (uint32_t)(wanted_bytes / PAGE_BYTES));
    memory_queue_stay(&stopped);
    return &shared->threads[stopped.thread];
}

/* The object takes half of the heap, so it can grow only in place. */
START_TEST(growing_in_place_leaves_a_waiter_its_memory)
{
    start(8 * MIB);
    shm_ref ref = stamped_alloc(heap, 4 * MIB, 1);
    const struct thread *waiter = add_stopped_waiter(3 * MIB);
    const struct queue *queue = &heap->heap.header->queue;
    require_eq(shm_realloc(heap, ref, 4 * MIB + MIB / 2), ref);
    require_eq(shm_realloc(heap, ref, 2 * MIB), ref);
    require_eq(shm_realloc(heap, ref, 4 * MIB), ref);
    require_eq(queue->tickets, 1);
    require(waiter->ticket != 0);

    /* This leaves too little, so it waits in the queue until it has found the waiter stopped. */
    require_eq(shm_realloc(heap, ref, 6 * MIB), ref);
    require_eq(queue->tickets, 2);
    require_eq(waiter->ticket, 0);
    require(has_stamp(heap, ref, 2 * MIB, 1));
}
END_TEST

START_TEST(a_call_that_succeeds_without_the_collector_leaves_the_last_error_alone)
{
    start(8 * MIB);
    require_ok(shm_enter(heap));
    drop(shm_new(heap, KIB, 0));
    mailbox_request_cycle(&heap->heap);
    WAIT_UNTIL(heap->heap.header->mailbox.holdup == HOLDUP_SECTION);
    add_stopped_waiter(8 * MIB);
    require_error(shm_root_get(heap, "absent"), 0, ENOENT);
    require_ref(shm_alloc(heap, MIB));
    require_contains(shm_last_error(), "absent");
}
END_TEST

START_TEST(a_stopped_waiter_is_passed_although_others_keep_waking_it)
{
    start(8 * MIB);
    struct heap *shared = &heap->heap;
    uint32_t blocked = thread_claim(shared, shared->client);
    uint32_t passing = thread_claim(shared, shared->client);
    struct waiting waiting, brief;
    add_stopped_waiter(8 * MIB);
    memory_queue_join(&waiting, shared, blocked, 1);
    memory_queue_stay(&waiting);
    require(memory_queue_blocks(shared, blocked, 1));
    for (int naps = 0; memory_queue_blocks(shared, blocked, 1); naps++) {
        require_le(naps, 100);
        memory_queue_join(&brief, shared, passing, 1);
        memory_queue_stay(&brief);
        memory_queue_leave(&brief, true);
        memory_queue_nap(&waiting);
        memory_queue_stay(&waiting);
    }
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("full");
    TCase *tests = add_case(suite, "full");
    tcase_add_loop_test(tests, no_call_is_refused_while_half_of_the_heap_is_reachable, 0,
                        (int)COUNT_OF(crowds) - !soaking());
    tcase_add_test(tests, workers_at_the_limit_go_on_while_others_are_killed_and_stopped);
    tcase_add_test(tests, a_big_request_is_served_in_its_turn_among_quick_small_ones);
    tcase_add_test(tests, a_program_with_no_collected_object_never_waits_for_the_broker);
    tcase_add_test(tests, a_caller_can_tell_a_full_heap_from_a_collector_that_is_held_up);
    tcase_add_test(tests, the_reachable_bytes_are_those_of_the_last_cycle);
    tcase_add_test(tests, a_refusal_with_nothing_to_free_neither_collects_nor_sweeps);
    tcase_add_test(tests, roots_can_be_replaced_and_exchanged_in_a_full_heap);
    tcase_add_test(tests, growing_in_place_leaves_a_waiter_its_memory);
    tcase_add_test(tests, a_call_that_succeeds_without_the_collector_leaves_the_last_error_alone);
    tcase_add_test(tests, a_stopped_waiter_is_passed_although_others_keep_waking_it);
    return run_suite(suite);
}

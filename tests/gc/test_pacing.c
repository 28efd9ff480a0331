/* When collections start, and what is said when they cannot. */
#include "broker/gc/pacer.h"
#include "client/handle/handle.h"
#include "heap/base/heap_clock.h"
#include "os/clock.h"
#include "tests/support/objects.h"

#define HOUR (3600 * SECOND)

static void make_garbage(shm_heap *heap, size_t size, size_t total)
{
    for (size_t made = 0; made < total; made += size)
        require_ok(shm_release(heap, require_ref(shm_new(heap, size, 0))));
}

START_TEST(growth_starts_a_collection_long_before_the_limit)
{
    shm_heap *heap = heap_start("4G");
    make_garbage(heap, 4 * KIB, 64 * MIB);
    WAIT_UNTIL(stats_of(heap).collections > 0 && stats_of(heap).live_bytes < 32 * MIB);
}
END_TEST

/* To show that no cycle starts, a test takes the broker's place and asks the pacer itself. Its
 * clock moves only when the test says so. */
static struct pacer pacer;
static uint64_t pacer_time = SECOND;

static bool is_due_after(shm_heap *heap, uint64_t nanoseconds)
{
    pacer_time += nanoseconds;
    return pacer_cycle_is_due(&pacer, &heap->heap, pacer_time);
}

/* The pacer's delays run from the look at which it first sees their cause. */
static bool is_ever_due(shm_heap *heap)
{
    return is_due_after(heap, 0) || is_due_after(heap, HOUR);
}

static shm_heap *heap_start_without_a_broker(const char *limit)
{
    pid_t keeper = shmd_start(NULL, text_of("--limit %s", limit));
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    require(!is_due_after(heap, 0));
    return heap;
}

START_TEST(the_percentage_sets_how_much_growth_starts_a_collection)
{
    pid_t keeper = shmd_start(NULL, "--limit 4G");
    shm_heap *heap = heap_attach(NULL, 0);
    require_ok(shm_set_gc_percent(heap, -1));
    require_ref(shm_new(heap, 100 * MIB, 0));
    require_ok(shm_collect(heap));
    shmd_kill(keeper);
    require_ok(shm_set_gc_percent(heap, 300));

    make_garbage(heap, MIB, 290 * MIB);
    require(!is_due_after(heap, 0));
    make_garbage(heap, MIB, 20 * MIB);
    require(is_due_after(heap, 0));
}
END_TEST

START_TEST(a_drop_with_no_growth_starts_a_collection_after_two_seconds)
{
    shm_heap *heap = heap_start_without_a_broker("4G");
    make_garbage(heap, MIB, 1);
    require(!is_due_after(heap, 0));
    require(!is_due_after(heap, 2 * SECOND - 1));
    require(is_due_after(heap, 1));
}
END_TEST

START_TEST(a_negative_percentage_starts_no_collection)
{
    shm_heap *heap = heap_start_without_a_broker("4G");
    require_ok(shm_set_gc_percent(heap, -1));
    make_garbage(heap, MIB, 500 * MIB);
    require(!is_ever_due(heap));
    require_ok(shm_set_gc_percent(heap, 100));
    require(is_due_after(heap, 0));
}
END_TEST

START_TEST(a_negative_percentage_leaves_garbage_until_it_is_asked_for)
{
    shm_heap *heap = heap_start("4G");
    require_ok(shm_set_gc_percent(heap, -1));
    make_garbage(heap, MIB, 500 * MIB);
    run_ok("shmctl gc");
    require_eq(stats_of(heap).collections, 1);
    require_heap_empty(heap);
}
END_TEST

START_TEST(manual_objects_start_no_collection)
{
    shm_heap *heap = heap_start_without_a_broker("32M");
    require_le(30, chain_alloc(heap, MIB, SIZE_MAX).length);
    require(!is_ever_due(heap));
}
END_TEST

START_TEST(a_program_that_drops_nothing_starts_no_collection)
{
    shm_heap *heap = heap_start_without_a_broker("4G");
    for (int i = 0; i < 20; i++) {
        require_ref(shm_new(heap, 50 * MIB, 0));
        require_ref(shm_new(heap, 100, 0));
    }
    require(!is_ever_due(heap));
    make_garbage(heap, MIB, 1);
    require(is_due_after(heap, 0));
}
END_TEST

/* Every chunk of the garbage also has a manual object that is freed and made again all the time. */
START_TEST(garbage_is_freed_and_returned_while_writes_and_frees_go_on)
{
    enum { PIECES = 8 };
    shm_heap *heap = heap_start("4G");
    shm_ref pieces[PIECES];
    shm_ref busy[PIECES];
    require_ref(shm_new(heap, GIB, 0)); /* so that growth will not start a cycle */
    for (size_t i = 0; i < PIECES; i++) {
        pieces[i] = stamped_new(heap, 3 * MIB, i);
        busy[i] = require_ref(shm_alloc(heap, MIB));
    }
    require_ok(shm_collect(heap));
    uint64_t resident = stats_of(heap).resident_bytes;
    for (size_t i = 0; i < PIECES; i++)
        require_ok(shm_release(heap, pieces[i]));

    int64_t deadline = now_ms() + PATIENCE_MS;
    while (stats_of(heap).resident_bytes > resident - PIECES * 2 * MIB) {
        require_le(now_ms(), deadline);
        for (size_t i = 0; i < PIECES; i++) {
            /* It stays in place, unless the scavenger has its chunk at that very moment. */
            busy[i] = require_ref(shm_realloc(heap, busy[i], MIB / 4));
            busy[i] = require_ref(shm_realloc(heap, busy[i], MIB));
        }
        make_garbage(heap, 20 * KIB, 1);
        sleep_ms(100);
    }
}
END_TEST

/* The broker may be slow to get a processor, and then no one waits for it. So most of the objects,
 * not all, must find the heap near its live size. With the percentage alone it would double. */
START_TEST(bulky_garbage_stays_a_small_part_of_the_heap)
{
    enum { OBJECTS = 60 };
    shm_heap *heap = heap_start("4G");
    require_ref(shm_new(heap, 800 * MIB, 0));
    require_ok(shm_collect(heap));
    size_t within = 0;
    for (size_t i = 0; i < OBJECTS; i++) {
        /* A client does not wait for a silent broker, and would make all the rest at once. */
        WAIT_UNTIL(broker_silence(&heap->heap) < 200 * MILLISECOND);
        make_garbage(heap, 50 * MIB, 1);
        within += stats_of(heap).live_bytes <= 1000 * MIB;
    }
    require_le(OBJECTS * 3 / 4, within);
}
END_TEST

/* Each of these calls would take 300 ms or more if it waited, and the test would run out of time.
 */
static void outrun_the_collector(shm_heap *heap)
{
    uint64_t before = stats_of(heap).live_bytes;
    make_garbage(heap, 2 * MIB, 2 * GIB);
    require_le(before + 2 * GIB, stats_of(heap).live_bytes);
}

START_TEST(bulky_objects_do_not_wait_for_a_collector_that_cannot_work)
{
    pid_t keeper = shmd_start(NULL, "--limit 16G");
    shm_heap *heap = heap_attach(NULL, 0);
    shm_heap *sections[] = {heap, heap_attach(NULL, 0)};
    for (size_t i = 0; i < COUNT_OF(sections); i++) {
        require_ok(shm_enter(sections[i]));
        outrun_the_collector(heap);
        require_ok(shm_leave(sections[i]));
        require_eq(live_after_collection(heap), 0);
    }

    require_ok(kill(broker_pid(keeper), SIGSTOP));
    wait_until_stopped(broker_pid(keeper));
    outrun_the_collector(heap);
    shmd_kill(keeper);
    outrun_the_collector(heap);
}
END_TEST

START_TEST(garbage_never_runs_a_small_heap_out_of_memory)
{
    static const size_t sizes[] = {64, 5 * KIB, 100 * KIB, 4 * MIB};
    shm_heap *heap = heap_start("16M");
    require_ok(shm_set_gc_percent(heap, -1));
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        make_garbage(heap, sizes[i], 48 * MIB);

    pid_t rivals[COUNT_OF(sizes) - 1];
    for (size_t i = 0; i < COUNT_OF(rivals); i++) {
        IN_CHILD (rivals[i]) {
            make_garbage(heap, sizes[i], (i + 1) * 48 * MIB);
        }
    }
    for (size_t i = 0; i < COUNT_OF(rivals); i++)
        child_join(rivals[i]);
    require_heap_sound();
}
END_TEST

START_TEST(a_heap_full_of_held_objects_gives_enomem_and_recovers)
{
    shm_heap *heap = heap_start("16M");
    shm_ref last = 0;
    size_t count = 0;
    for (shm_ref ref; (ref = shm_new(heap, MIB, 0)); count++)
        last = ref;
    require_eq(errno, ENOMEM);
    require_contains(shm_last_error(), "limit");
    require_le(12, count);
    require_ok(shm_release(heap, last));
    require_ref(shm_new(heap, MIB, 0));
}
END_TEST

static void fill_with_garbage_until_refused(shm_heap *heap)
{
    for (shm_ref garbage; (garbage = shm_new(heap, MIB, 0));)
        require_ok(shm_release(heap, garbage));
    require_eq(errno, ENOMEM);
}

START_TEST(enomem_inside_a_section_names_the_section)
{
    shm_heap *heap = heap_start("16M");
    require_ok(shm_enter(heap));
    fill_with_garbage_until_refused(heap);
    require_contains(shm_last_error(), "section");
    require_ok(shm_leave(heap));
    require_ref(shm_new(heap, MIB, 0));
}
END_TEST

START_TEST(errors_and_shmstat_name_the_process_whose_section_holds_up_collection)
{
    shm_heap *heap = heap_start("16M");
    struct pipe_box entered = mailbox_new();
    pid_t reader;
    IN_CHILD (reader) {
        require_ok(shm_enter(heap));
        mailbox_send(entered, 0);
        sleep_until_killed();
    }
    mailbox_receive(entered);
    const char *culprit = text_of("%d", reader);
    pid_t asker;
    IN_CHILD (asker) {
        /* By then the broker has named the holdup, however slow it was to get a processor. */
        WAIT_UNTIL(heap->heap.header->mailbox.holdup == HOLDUP_SECTION);
        heap->request_patience_ms = 2000;
        require_error(shm_collect(heap), -1, ETIMEDOUT);
        require_contains(shm_last_error(), "section");
        require_contains(shm_last_error(), culprit);
    }
    fill_with_garbage_until_refused(heap);
    require_contains(shm_last_error(), "section");
    require_contains(shm_last_error(), culprit);
    require_contains(run_ok("shmstat | grep section"), culprit);
    child_join(asker);

    child_kill(reader);
    require_eq(live_after_collection(heap), 0);
}
END_TEST

int main(void)
{
    return RUN_TESTS("pacing", growth_starts_a_collection_long_before_the_limit,
                     the_percentage_sets_how_much_growth_starts_a_collection,
                     a_drop_with_no_growth_starts_a_collection_after_two_seconds,
                     a_negative_percentage_starts_no_collection,
                     a_negative_percentage_leaves_garbage_until_it_is_asked_for,
                     manual_objects_start_no_collection,
                     a_program_that_drops_nothing_starts_no_collection,
                     garbage_is_freed_and_returned_while_writes_and_frees_go_on,
                     bulky_garbage_stays_a_small_part_of_the_heap,
                     bulky_objects_do_not_wait_for_a_collector_that_cannot_work,
                     garbage_never_runs_a_small_heap_out_of_memory,
                     a_heap_full_of_held_objects_gives_enomem_and_recovers,
                     enomem_inside_a_section_names_the_section,
                     errors_and_shmstat_name_the_process_whose_section_holds_up_collection);
}

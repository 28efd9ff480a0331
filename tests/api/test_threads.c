/* Threads that share a handle. These tests also run under ThreadSanitizer. */
#include "os/atomics.h"
#include "tests/support/objects.h"
#include "tests/support/threads.h"

#include <shm/inline.h>
#include <stdatomic.h>
#include <sys/mman.h>

enum { THREADS = 4, SLOTS = 256 };

static shm_heap *heap;
static pthread_barrier_t barrier;
static atomic_bool finished;
static atomic_uint next_stream;
static _Atomic shm_ref slots[SLOTS];

static pid_t broker;

/* ThreadSanitizer sees one process. When memory passes from one thread to another through the
 * broker's sweep, it misses the ordering and reports a race. So under it, the broker is stopped
 * while threads run. */
#ifdef SHM_UNDER_TSAN
static const bool BROKER_PAUSES = true;
#else
static const bool BROKER_PAUSES = false;
#endif

static shm_heap *start(const char *limit)
{
    broker = broker_pid(shmd_start(NULL, text_of("--limit %s", limit)));
    return heap_attach(NULL, 0);
}

static void resume_broker(void)
{
    require_ok(kill(broker, SIGCONT));
}

static void pause_broker(void)
{
    if (BROKER_PAUSES) {
        require_ok(kill(broker, SIGSTOP));
        wait_until_stopped(broker);
    }
}

static pthread_t threads[THREADS];

static void start_threads(void *(*body)(void *))
{
    for (int i = 0; i < THREADS; i++)
        threads[i] = thread_start(body, NULL);
}

static void join_threads(void)
{
    for (int i = 0; i < THREADS; i++)
        thread_join(threads[i]);
    resume_broker();
}

static void run_threads(void *(*body)(void *))
{
    pause_broker();
    start_threads(body);
    join_threads();
}

/* An object's first word is its size, and the rest is stamped with that. */
static void check_and_free(shm_ref ref)
{
    if (!ref)
        return;
    size_t size = *words_of(heap, ref);
    require(has_stamp(heap, ref + 8, size - 8, size));
    require_ok(shm_free(heap, ref));
}

static void trade_objects(size_t count)
{
    struct random random = random_stream(next_stream++);
    for (size_t i = 0; i < count; i++) {
        size_t size = 8 + random_size(&random, i % 64 ? 2 * KIB : 100 * KIB);
        shm_ref ref = require_ref(shm_alloc(heap, size));
        *words_of(heap, ref) = size;
        stamp(heap, ref + 8, size - 8, size);
        check_and_free(atomic_exchange(&slots[random_below(&random, SLOTS)], ref));
    }
}

static void free_slots(void)
{
    for (size_t i = 0; i < SLOTS; i++)
        check_and_free(slots[i]);
}

static void *trade_many(void *unused)
{
    trade_objects(50000);
    return unused;
}

static void *trade_few(void *unused)
{
    trade_objects(50);
    return unused;
}

START_TEST(threads_free_each_others_objects)
{
    heap = start("256M");
    run_threads(trade_many);
    free_slots();
    require_heap_empty(heap);
}
END_TEST

START_TEST(threads_that_come_and_go_leave_no_cache_behind)
{
    heap = start("32M");
    for (int generation = 0; generation < 150; generation++)
        run_threads(trade_few);
    require_eq(stats_of(heap).cached_bytes, 0);
    free_slots();
    require_heap_empty(heap);
}
END_TEST

static void *note_cache(void *unused)
{
    (void)unused;
    require_error(shm_leave(heap), -1, EINVAL);
    require_ok(shm_enter(heap));
    trade_objects(50);
    return shm_inline_cache_1;
}

START_TEST(a_new_thread_reuses_the_mcache_of_an_exited_one_but_not_its_section)
{
    heap = start("32M");
    pause_broker();
    void *first = thread_join(thread_start(note_cache, NULL));
    require_eq(msync(first, 1, MS_ASYNC), 0); /* so it is still mapped */
    require(thread_join(thread_start(note_cache, NULL)) == first);
    resume_broker();
    free_slots();
    require_heap_empty(heap);
    require_ok(shm_detach(heap));
    require_error(msync(first, 1, MS_ASYNC), -1, ENOMEM);
}
END_TEST

static pthread_key_t late_key;

static void use_heap_in_destructor(void *rounds_left)
{
    trade_objects(10);
    if ((uintptr_t)rounds_left > 1)
        pthread_setspecific(late_key, (void *)((uintptr_t)rounds_left - 1));
}

static void *exit_with_destructor(void *unused)
{
    trade_objects(10);
    pthread_setspecific(late_key, (void *)2);
    return unused;
}

START_TEST(a_thread_may_allocate_in_a_destructor_that_runs_after_the_librarys)
{
    heap = start("64M");
    run_threads(trade_few);
    require_eq(pthread_key_create(&late_key, use_heap_in_destructor), 0);
    run_threads(exit_with_destructor);
    require_eq(stats_of(heap).cached_bytes, 0);
    free_slots();
    require_heap_empty(heap);
}
END_TEST

static void *cache_then_exit(void *unused)
{
    churn(heap, next_stream++, 100);
    pthread_barrier_wait(&barrier);
    return unused;
}

static void *cache_before_and_after_detach(void *unused)
{
    cache_then_exit(NULL);
    pthread_barrier_wait(&barrier);
    churn(heap, next_stream++, 100);
    return unused;
}

START_TEST(detach_takes_back_the_caches_of_threads_that_live_on)
{
    shm_heap *observer = start("64M");
    heap = heap_attach(NULL, 0);
    pthread_barrier_init(&barrier, NULL, THREADS + 1);
    pause_broker();
    start_threads(cache_before_and_after_detach);
    pthread_barrier_wait(&barrier);
    require(stats_of(observer).cached_bytes > 0);
    require_ok(shm_detach(heap));
    require_eq(stats_of(observer).cached_bytes, 0);

    resume_broker();
    heap = heap_attach(NULL, 0);
    pause_broker();
    pthread_barrier_wait(&barrier);
    join_threads();
    require_heap_empty(observer);
}
END_TEST

START_TEST(detach_may_race_with_the_exit_of_threads_that_used_the_handle)
{
    shm_heap *observer = start("64M");
    pthread_barrier_init(&barrier, NULL, THREADS + 1);
    for (int round = 0; round < 50; round++) {
        heap = heap_attach(NULL, 0);
        pause_broker();
        start_threads(cache_then_exit);
        pthread_barrier_wait(&barrier);
        require_ok(shm_detach(heap));
        join_threads();
    }
    require_eq(stats_of(observer).cached_bytes, 0);
    require_heap_empty(observer);
}
END_TEST

static void *attach_repeatedly(void *unused)
{
    for (int round = 0; round < 20; round++) {
        shm_heap *own = heap_attach(NULL, 0);
        shm_ref ref = require_ref(shm_alloc(own, 64));
        require(shm_heap_of(shm_ptr(own, ref)) == own);
        require_ok(shm_free(heap, ref));
        require_ok(shm_detach(own));
    }
    return unused;
}

START_TEST(threads_attach_and_detach_at_once)
{
    heap = start("64M");
    start_threads(attach_repeatedly);
    join_threads();
    require_eq(stats_of(heap).clients, 1);
    require_heap_empty(heap);
}
END_TEST

static void *fail_with_own_name(void *unused)
{
    const char *name = text_of("thread %u", next_stream++);
    require_error(shm_root_get(heap, name), 0, ENOENT);
    pthread_barrier_wait(&barrier);
    require_contains(shm_last_error(), name);
    return unused;
}

START_TEST(each_thread_has_its_own_last_error)
{
    heap = start("16M");
    pthread_barrier_init(&barrier, NULL, THREADS);
    run_threads(fail_with_own_name);
}
END_TEST

static void make_and_free_a_region(void)
{
    shm_region *region = shm_region_new(heap);
    require(region);
    require_ok(shm_region_free(region));
}

/* Takes every lock that the library has, private or shared, again and again. */
static void *use_everything(void *unused)
{
    const char *name = text_of("thread %u", next_stream++);
    while (!finished) {
        shm_ref large = require_ref(shm_alloc(heap, MIB));
        shm_ref held = require_ref(shm_new(heap, 32, 1));
        require_ok(shm_root_set(heap, name, held));
        require_ok(shm_root_remove(heap, name));
        require_ok(shm_release(heap, held));
        make_and_free_a_region();
        require(shm_heap_of(shm_ptr(heap, large)) == heap);
        require_ok(shm_free(heap, large));
        require_ok(shm_flush(heap));
    }
    return unused;
}

START_TEST(a_child_of_a_busy_threaded_parent_finds_no_lock_taken)
{
    heap = start("256M");
    pause_broker();
    start_threads(use_everything);
    for (unsigned round = 0; round < 30; round++) {
        pid_t child;
        IN_CHILD (child) {
            churn(heap, round, 50);
            require_ok(shm_release(heap, require_ref(shm_new(heap, 32, 1))));
            make_and_free_a_region();
            require_ok(shm_detach(heap));
        }
        child_join(child);
    }
    finished = true;
    join_threads();
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}
END_TEST

static void *trade_holds(void *unused)
{
    struct random random = random_stream(next_stream++);
    for (int i = 0; i < 20000; i++) {
        shm_ref fresh = stamped_new(heap, 4 + random_size(&random, 100), 1);
        shm_ref old = atomic_exchange(&slots[random_below(&random, SLOTS)], fresh);
        if (old) {
            require(has_stamp(heap, old, 4, 1));
            require_ok(shm_hold(heap, old));
            require_ok(shm_release(heap, old));
            require_ok(shm_release(heap, old));
        }
        if (i % 2000 == 0 && !BROKER_PAUSES)
            require_ok(shm_collect(heap));
    }
    return unused;
}

START_TEST(a_hold_outlives_its_thread_and_any_thread_may_release_it)
{
    heap = start("64M");
    run_threads(trade_holds);
    require_ok(shm_collect(heap));
    for (size_t i = 0; i < SLOTS; i++) {
        require(is_live(heap, slots[i]));
        require_ok(shm_release(heap, slots[i]));
    }
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}
END_TEST

static void *exit_inside_a_section(void *unused)
{
    require_error(shm_leave(heap), -1, EINVAL);
    require_ok(shm_enter(heap));
    return unused;
}

START_TEST(a_section_belongs_to_its_thread_and_ends_with_it)
{
    heap = start("16M");
    require_ok(shm_enter(heap));
    run_threads(exit_inside_a_section);
    require_ok(shm_leave(heap));
    require_ok(shm_collect(heap));
}
END_TEST

static void *pass_through_channel(void *unused)
{
    shm_ref chan = require_ref(shm_root_get(heap, "chan"));
    for (int i = 0; i < 5000; i++) {
        shm_ref sent = stamped_new(heap, 64, 1);
        require_ok(shm_chan_send(heap, chan, sent, -1));
        require_ok(shm_release(heap, sent));
        shm_ref received = require_ref(shm_chan_recv(heap, chan, -1));
        require(has_stamp(heap, received, 64, 1));
        require_ok(shm_release(heap, received));
    }
    return unused;
}

START_TEST(a_channel_orders_the_writes_of_one_thread_before_the_reads_of_another)
{
    heap = start("64M");
    require_ok(shm_root_set(heap, "chan", require_ref(shm_chan_new(heap, 2))));
    run_threads(pass_through_channel);
    require_eq(live_after_collection(heap), 1);
}
END_TEST

static void *use_regions(void *unused)
{
    for (unsigned round = 0; round < 500; round++) {
        uint64_t tag = next_stream++;
        shm_region *region = shm_region_new(heap);
        require(region);
        shm_ref ref = require_ref(shm_region_alloc(region, 5000));
        stamp(heap, ref, 5000, tag);
        require_ref(shm_region_alloc(region, round * 200));
        require(has_stamp(heap, ref, 5000, tag));
        require_ok(shm_region_free(region));
    }
    return unused;
}

START_TEST(threads_use_regions_of_their_own)
{
    heap = start("64M");
    run_threads(use_regions);
    require_eq(stats_of(heap).cached_bytes, 0);
    require_heap_empty(heap);
}
END_TEST

int main(void)
{
    return RUN_TESTS("threads", threads_free_each_others_objects,
                     threads_that_come_and_go_leave_no_cache_behind,
                     a_new_thread_reuses_the_mcache_of_an_exited_one_but_not_its_section,
                     a_thread_may_allocate_in_a_destructor_that_runs_after_the_librarys,
                     detach_takes_back_the_caches_of_threads_that_live_on,
                     detach_may_race_with_the_exit_of_threads_that_used_the_handle,
                     threads_attach_and_detach_at_once, each_thread_has_its_own_last_error,
                     a_child_of_a_busy_threaded_parent_finds_no_lock_taken,
                     a_hold_outlives_its_thread_and_any_thread_may_release_it,
                     a_section_belongs_to_its_thread_and_ends_with_it,
                     a_channel_orders_the_writes_of_one_thread_before_the_reads_of_another,
                     threads_use_regions_of_their_own);
}

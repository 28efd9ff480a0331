/* Making and dropping small collected objects, with libshm or, under BENCH_BOEHM, with Boehm's
 * collector. A step makes one zeroed object, writes its first word and lets go of it.
 *
 * The answer has the time of a step as one worker sees it, and the processor time that a step takes
 * from everyone: the workers, the collector's threads and the broker. */
#include "tools/bench/harness/child.h"
#include "tools/bench/harness/harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

enum { MAX_WORKERS = 64, CHUNK_STEPS = 1 << 14 };

#ifdef BENCH_BOEHM
#define GC_THREADS
#include <gc/gc.h>

static void open_collector(void)
{
    GC_INIT();
}

static inline void step(size_t size, uint64_t mark)
{
    volatile uint64_t *object = GC_MALLOC(size);
    if (!object)
        fail("an allocation failed");
    *object = mark;
}

static void finish_collecting(void) {}

static uint64_t broker_cpu_ns(void)
{
    return 0;
}
#else
#include <shm/shm.h>

static shm_heap *heap;

static void open_collector(void)
{
    if (!(heap = shm_attach(NULL, 0)))
        fail("%s", shm_last_error());
}

static inline void step(size_t size, uint64_t mark)
{
    shm_ref object = shm_new(heap, size, 0);
    if (!object)
        fail("%s", shm_last_error());
    *(volatile uint64_t *)shm_ptr(heap, object) = mark;
    if (shm_release(heap, object) != 0)
        fail("%s", shm_last_error());
}

/* So that no work is left for the broker to do after the clock has stopped. */
static void finish_collecting(void)
{
    if (shm_collect(heap) != 0)
        fail("%s", shm_last_error());
}

static uint64_t broker_cpu_ns(void)
{
    return processor_ns((pid_t)option("broker"));
}
#endif

/* The main thread and the workers meet at the barrier before and after each timed stretch. */
static struct shared {
    pthread_barrier_t barrier;
    _Atomic uint64_t steps, busy_ns;
} * shared;

static uint64_t churn_for(uint64_t milliseconds)
{
    size_t size = option("size");
    uint64_t steps = 0;
    for (uint64_t end = now_ns() + milliseconds * NS_PER_MS; now_ns() < end;)
        for (unsigned i = 0; i < CHUNK_STEPS; i++)
            step(size, steps++);
    return steps;
}

static void meet(void)
{
    pthread_barrier_wait(&shared->barrier);
}

static void *work(void *unused)
{
    churn_for(option("warm_ms"));
    meet();
    meet();
    uint64_t start = now_ns();
    shared->steps += churn_for(option("ms"));
    shared->busy_ns += now_ns() - start;
    meet();
    meet();
    return unused;
}

/* Each process runs its threads in the same way, whether it has one or several. */
static void *run_process(void *unused)
{
    pthread_t threads[MAX_WORKERS];
    uint64_t count = option("threads");
    open_collector();
    for (unsigned i = 1; i < count; i++)
        if (pthread_create(&threads[i], NULL, work, NULL) != 0)
            fail("cannot start a thread");
    work(NULL);
    for (unsigned i = 1; i < count; i++)
        pthread_join(threads[i], NULL);
    return unused;
}

static uint64_t all_cpu_ns(const pid_t *children, uint64_t count)
{
    uint64_t sum = broker_cpu_ns();
    for (unsigned i = 0; i < count; i++)
        sum += processor_ns(children[i]);
    return sum;
}

static void run_churn(void)
{
    uint64_t processes = option("processes");
    uint64_t workers = processes * option("threads");
    if (workers < 1 || workers > MAX_WORKERS)
        fail("there must be from 1 to %d workers", MAX_WORKERS);
    shared = shared_memory(sizeof *shared);
    pthread_barrierattr_t between_processes;
    pthread_barrierattr_init(&between_processes);
    pthread_barrierattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(&shared->barrier, &between_processes, (unsigned)workers + 1);
    pid_t children[MAX_WORKERS] = {0};
    for (unsigned i = 0; i < processes; i++)
        children[i] = child_start(run_process, NULL);

    open_collector();
    meet();
    uint64_t before = all_cpu_ns(children, processes);
    meet();
    meet();
    finish_collecting();
    answer("cpu_ns", (double)(all_cpu_ns(children, processes) - before) / (double)shared->steps);
    answer("ns", (double)shared->busy_ns / (double)shared->steps);
    meet();
    for (unsigned i = 0; i < processes; i++)
        child_join(children[i]);
}

static const struct command commands[] = {
    {"churn", run_churn, "size=64 threads=1 processes=1 broker=0 warm_ms=100 ms=1000"},
};

int main(int argc, char **argv)
{
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    answer_print();
    return 0;
}

/* A heap at its limit: what a refusal costs, and what idle workers leave for a busy one. */
#include "probe.h"

#include <errno.h>
#include <semaphore.h>
#include <unistd.h>

enum { STEPS_PER_READING = 64, IDLE_ROUNDS = 20, IDLE_LARGEST = 64 << 10 };

/* A queue of objects, oldest first. */
static shm_ref *cached;
static size_t cached_count, oldest;
static size_t object_size;

static void fill_heap(void)
{
    object_size = option("size");
    cached = shared_memory(heap_stats().limit_bytes / object_size * sizeof *cached);
    while ((cached[cached_count] = shm_alloc(heap, object_size)))
        cached_count++;
    if (errno != ENOMEM || cached_count == 0)
        fail("%s", shm_last_error());
}

static double ns_per_step(void (*step)(void))
{
    uint64_t duration = option("ms") * NS_PER_MS;
    uint64_t start = now_ns();
    double steps = 0;
    do {
        for (int i = 0; i < STEPS_PER_READING; i++)
            step();
        steps += STEPS_PER_READING;
    } while (now_ns() - start < duration);
    return ns_since(start) / steps;
}

static void be_refused(void)
{
    if (shm_alloc(heap, object_size))
        fail("a full heap had room");
}

/* As a cache does, it evicts only when it has been refused. Now and then there is room, because
 * evictions also free the profiler's records. */
static void evict_and_insert(void)
{
    if (shm_alloc(heap, object_size))
        return;
    must(shm_free(heap, cached[oldest]));
    cached[oldest] = must_get(shm_alloc(heap, object_size));
    oldest = (oldest + 1) % cached_count;
}

void run_refuse(void)
{
    attach_heap();
    fill_heap();
    answer("refusal_ns", ns_per_step(be_refused));
    answer("eviction_ns", ns_per_step(evict_and_insert));
}

static void *work_then_idle(void *done)
{
    for (int round = 0; round < IDLE_ROUNDS; round++)
        for (size_t size = 8; size <= IDLE_LARGEST; size += size / 8 + 1)
            must(shm_free(heap, must_get(shm_alloc(heap, size))));
    sem_post(done);
    pause();
    return NULL;
}

static void make_and_free(void)
{
    must(shm_free(heap, must_get(shm_alloc(heap, object_size))));
}

void run_idle(void)
{
    attach_heap();
    uint64_t workers = option("workers");
    bool at_once = option("at_once");
    sem_t *done = shared_memory(sizeof *done);
    sem_init(done, true, 0);
    for (uint64_t i = 0; i < workers; i++) {
        child_start(work_then_idle, done);
        if (!at_once)
            sem_wait(done);
    }
    for (uint64_t i = 0; i < workers && at_once; i++)
        sem_wait(done);

    object_size = option("size");
    answer("ns", ns_per_step(make_and_free));
    fill_heap();
    answer("share", (double)(cached_count * object_size) / (double)heap_stats().limit_bytes);
}

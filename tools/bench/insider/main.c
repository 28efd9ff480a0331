/* insider: the measurements that need the library's internals, with which it is linked. */
#include "client/handle/handle.h"
#include "heap/lock.h"
#include "tools/bench/harness/child.h"
#include "tools/bench/harness/harness.h"
#include "tools/bench/harness/histogram.h"

#include <unistd.h>

/* A waiter naps between its looks at the holder. Kills must fall anywhere in its longest nap. */
enum { LEAST_DELAY_NS = 1000000, MOST_DELAY_NS = 20000000, POLL_NS = 50000 };

struct killing {
    _Atomic bool locked;
    pid_t victim;
    uint64_t delay_ns;
    _Atomic uint64_t killed_at;
};

static shm_heap *attach(void)
{
    shm_heap *handle = shm_attach(NULL, 0);
    if (!handle)
        fail("%s", shm_last_error());
    return handle;
}

static void *hold_lock(void *argument)
{
    struct killing *killing = argument;
    struct heap *heap = &attach()->heap;
    lock_acquire(heap, &heap->header->mheap.lock);
    killing->locked = true;
    pause();
    return NULL;
}

static void *kill_later(void *argument)
{
    struct killing *killing = argument;
    sleep_ns(killing->delay_ns);
    killing->killed_at = now_ns();
    child_kill(killing->victim);
    return NULL;
}

/* With an empty cache, a large object can come only from the mheap. */
static uint64_t survive(shm_heap *handle, struct killing *killing)
{
    killing->victim = child_start(hold_lock, killing);
    while (!killing->locked)
        sleep_ns(POLL_NS);
    pthread_t killer;
    if (pthread_create(&killer, NULL, kill_later, killing) != 0)
        fail("cannot start a thread");
    shm_ref object = shm_alloc(handle, MIB);
    uint64_t served_at = now_ns();
    pthread_join(killer, NULL);
    if (!object || shm_free(handle, object) != 0 || shm_flush(handle) != 0)
        fail("%s", shm_last_error());
    if (served_at < killing->killed_at)
        fail("the survivor did not wait for the lock");
    return served_at - killing->killed_at;
}

static void run_takeover(void)
{
    shm_heap *handle = attach();
    struct killing *killing = shared_memory(sizeof *killing);
    struct histogram *waits = shared_memory(sizeof *waits);
    uint64_t random = 1;
    for (uint64_t i = 0; i < option("kills"); i++) {
        killing->locked = false;
        killing->delay_ns = random_uniform(&random, LEAST_DELAY_NS, MOST_DELAY_NS);
        histogram_add(waits, survive(handle, killing));
    }
    histogram_answer(waits);
}

/* Forces a cycle and reads the broker's figures for it. */
static void run_mark(void)
{
    shm_heap *handle = attach();
    if (shm_collect(handle) != 0)
        fail("%s", shm_last_error());
    const struct gc *gc = &handle->heap.header->gc;
    uint64_t marked = gc->marked_objects;
    if (marked < option("objects"))
        fail("only %zu objects were marked", (size_t)marked);
    answer("objects", (double)marked);
    answer("per_second", (double)marked * NS_PER_SECOND / (double)gc->mark_ns);
}

static const struct command commands[] = {
    {"takeover", run_takeover, "kills=700"},
    {"mark", run_mark, "objects=1"},
};

int main(int argc, char **argv)
{
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    answer_print();
    return 0;
}

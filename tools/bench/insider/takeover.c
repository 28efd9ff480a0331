/* How long a survivor waits for locks whose holder is killed. */
#include "heap/base/lock.h"
#include "insider.h"
#include "tools/bench/harness/child.h"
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

static void *hold_shards(void *argument)
{
    struct killing *killing = argument;
    struct heap *heap = &attach_heap()->heap;
    for (int shard = 0; shard < MHEAP_SHARDS; shard++)
        while (!lock_acquire(heap, &heap->header->shards[shard].lock))
            sleep_ns(POLL_NS);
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

/* With an empty cache, a large object can come only from the mheap. No call waits for one lock, so
 * the victim takes every shard. */
static uint64_t survive(shm_heap *handle, struct killing *killing)
{
    killing->victim = child_start(hold_shards, killing);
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

void run_takeover(void)
{
    shm_heap *handle = attach_heap();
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

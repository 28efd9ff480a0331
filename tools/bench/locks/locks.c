/* Processes that change one structure under one mutex: a shm_mutex, or a robust, process-shared
 * pthread mutex. The latter repairs nothing, so its steps save nothing and use shm_alloc. */
#include "tools/bench/harness/child.h"
#include "tools/bench/harness/harness.h"

#include <pthread.h>
#include <shm/sync.h>
#include <stdatomic.h>

enum { STEPS_PER_CLOCK_READING = 256, NODE_BYTES = 64 };

enum work {
    COUNT,   /* adds one to a word, and does not save it */
    SAVE,    /* saves that word first */
    REPLACE, /* also allocates a node, swaps it for the last one, and frees that */
};

struct guarded {
    pthread_mutex_t robust;
    shm_mutex mutex;
    uint64_t count;
    shm_ref node;
};

struct results {
    _Atomic unsigned ready;
    _Atomic uint64_t steps, timed_steps;
};

static shm_heap *heap;
static struct guarded *guarded;
static struct results *results;

static void must(bool succeeded)
{
    if (!succeeded)
        fail("%s", shm_last_error());
}

static void step_with_libshm(enum work work)
{
    shm_mutex *mutex = &guarded->mutex;
    must(shm_mutex_lock(heap, mutex, -1) == 0);
    if (work != COUNT)
        must(shm_tx_save(heap, mutex, &guarded->count, sizeof guarded->count) == 0);
    guarded->count++;
    if (work == REPLACE) {
        must(shm_tx_save(heap, mutex, &guarded->node, sizeof guarded->node) == 0);
        must(shm_tx_free(heap, mutex, guarded->node) == 0);
        must((guarded->node = shm_tx_alloc(heap, mutex, NODE_BYTES)) != 0);
        *(uint64_t *)shm_ptr(heap, guarded->node) = guarded->count;
    }
    must(shm_mutex_unlock(heap, mutex) == 0);
}

static void step_with_pthreads(enum work work)
{
    if (pthread_mutex_lock(&guarded->robust) != 0)
        fail("cannot lock the pthread mutex");
    guarded->count++;
    if (work == REPLACE) {
        shm_ref old = guarded->node;
        must((guarded->node = shm_alloc(heap, NODE_BYTES)) != 0);
        *(uint64_t *)shm_ptr(heap, guarded->node) = guarded->count;
        must(shm_free(heap, old) == 0);
    }
    if (pthread_mutex_unlock(&guarded->robust) != 0)
        fail("cannot unlock the pthread mutex");
}

static uint64_t step_for(uint64_t milliseconds)
{
    void (*step)(enum work work) = option("pthread") ? step_with_pthreads : step_with_libshm;
    enum work work = (enum work)option("work");
    uint64_t steps = 0;
    for (uint64_t end = now_ns() + milliseconds * NS_PER_MS; now_ns() < end;)
        for (int i = 0; i < STEPS_PER_CLOCK_READING; i++, steps++)
            step(work);
    results->steps += steps;
    return steps;
}

static void *work_on_cpu(void *index)
{
    pin_to_cpu((unsigned)(uintptr_t)index);
    results->ready++;
    for (unsigned turns = 0; results->ready < option("workers");)
        spin(&turns);
    step_for(option("warm_ms"));
    results->timed_steps += step_for(option("ms"));
    return NULL;
}

static void make_robust(pthread_mutex_t *mutex)
{
    pthread_mutexattr_t attributes;
    if (pthread_mutexattr_init(&attributes) != 0 ||
        pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED) != 0 ||
        pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST) != 0 ||
        pthread_mutex_init(mutex, &attributes) != 0)
        fail("cannot make a robust pthread mutex");
}

static void run_steps(void)
{
    must((heap = shm_attach(NULL, 0)) != NULL);
    must((guarded = shm_ptr(heap, shm_calloc(heap, 1, sizeof *guarded))) != NULL);
    make_robust(&guarded->robust);
    results = shared_memory(sizeof *results);
    for (uintptr_t worker = 0; worker < option("workers"); worker++)
        child_start(work_on_cpu, (void *)worker);
    for (uint64_t worker = 0; worker < option("workers"); worker++)
        child_join(-1);
    if (guarded->count != results->steps)
        fail("the mutex let an increment be lost");
    answer("ns", (double)(option("ms") * NS_PER_MS) / (double)results->timed_steps);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {
        {"steps", run_steps, "pthread=0 work=0 workers=1 warm_ms=60 ms=120"},
    };
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    answer_print();
    return 0;
}

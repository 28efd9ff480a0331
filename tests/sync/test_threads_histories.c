/* Concurrent transactions of threads and processes agree with a plain model. */
#include "os/atomics.h"
#include "tests/support/threads.h"
#include "tests/sync/history.h"

enum { PROCESSES = 2, THREADS = 3, STEPS = 2000, SOAK_ROUNDS = 100 };

static struct history *history;

static void *work(void *stream)
{
    struct random random = random_stream((uintptr_t)stream);
    for (int step = 0; step < STEPS; step++)
        history_step(history, &random);
    return NULL;
}

static void work_in_threads(uintptr_t first_stream)
{
    pthread_t threads[THREADS];
    for (uintptr_t i = 0; i < THREADS; i++)
        threads[i] = thread_start(work, (void *)(first_stream + i));
    for (int i = 0; i < THREADS; i++)
        thread_join(threads[i]);
}

/* ThreadSanitizer can follow the mutex only within one process, and would report false races. */
#ifdef SHM_UNDER_TSAN
#define TESTS_OF_PROCESSES
#else
#define TESTS_OF_PROCESSES concurrent_histories_agree_with_a_model,
START_TEST(concurrent_histories_agree_with_a_model)
{
    shm_heap *heap = heap_start("16M");
    history = history_new(heap);
    for (uintptr_t round = 0; round < (soaking() ? SOAK_ROUNDS : 1); round++) {
        pid_t children[PROCESSES];
        for (uintptr_t i = 0; i < PROCESSES; i++)
            IN_CHILD (children[i])
                work_in_threads((round * PROCESSES + i) * THREADS);
        for (int i = 0; i < PROCESSES; i++)
            child_join(children[i]);
        require_le(PROCESSES * THREADS * STEPS / 2, history_audit(history));
    }
    require_eq(history_takeovers(history), 0);
    history_end(history);
    require_heap_empty(heap);
}
END_TEST
#endif

START_TEST(threads_of_one_process_agree_with_it_too)
{
    history = history_new(heap_start("16M"));
    work_in_threads(0);
    require_le(THREADS * STEPS / 2, history_audit(history));
}
END_TEST

int main(void)
{
    return RUN_TESTS("histories", TESTS_OF_PROCESSES threads_of_one_process_agree_with_it_too);
}

/* Keys and workers for the benchmarks of maps. */
#include "tools/bench/maps/workers.h"

#include "tools/bench/harness/child.h"

#include <math.h>
#include <pthread.h>
#include <stdlib.h>

enum { MAX_WORKERS = 64, FRACTION_BITS = 53 };

uint32_t *draw_numbers(size_t count, uint32_t keys, double skew, uint64_t seed)
{
    uint32_t *numbers = malloc(count * sizeof *numbers);
    double *weights_to = skew > 0 ? malloc(keys * sizeof *weights_to) : NULL, total = 0;
    if (!numbers || (skew > 0 && !weights_to) || keys == 0)
        fail("cannot draw %zu of %u keys", count, keys);
    for (uint32_t n = 0; weights_to && n < keys; n++)
        weights_to[n] = total += pow(n + 1, -skew);
    for (size_t i = 0; i < count; i++) {
        double fraction =
            ldexp((double)(random_next(&seed) >> (64 - FRACTION_BITS)), -FRACTION_BITS);
        uint32_t low = 0, high = keys - 1;
        while (weights_to && low < high) {
            uint32_t middle = low + (high - low) / 2;
            if (weights_to[middle] < fraction * total)
                low = middle + 1;
            else
                high = middle;
        }
        numbers[i] = weights_to ? low : (uint32_t)(fraction * keys);
    }
    free(weights_to);
    return numbers;
}

static struct crew {
    pthread_barrier_t barrier;
    double (*work)(unsigned index);
    double figures[MAX_WORKERS];
} * crew;

static void *run_worker(void *figure)
{
    unsigned index = (unsigned)((double *)figure - crew->figures);
    pin_to_cpu(index);
    crew->figures[index] = crew->work(index);
    return NULL;
}

void workers_meet(void)
{
    pthread_barrier_wait(&crew->barrier);
}

double workers_run(enum worker_kind kind, unsigned count, double (*work)(unsigned index))
{
    pthread_barrierattr_t between_processes;
    pthread_t threads[MAX_WORKERS];
    pid_t children[MAX_WORKERS];
    double sum = 0;
    if (count < 1 || count > MAX_WORKERS)
        fail("there must be from 1 to %d workers", MAX_WORKERS);
    crew = shared_memory(sizeof *crew);
    crew->work = work;
    pthread_barrierattr_init(&between_processes);
    pthread_barrierattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(&crew->barrier, &between_processes, count);
    for (unsigned i = 0; i < count; i++) {
        if (kind == PROCESSES)
            children[i] = child_start(run_worker, &crew->figures[i]);
        else if (pthread_create(&threads[i], NULL, run_worker, &crew->figures[i]) != 0)
            fail("cannot start a thread");
    }
    for (unsigned i = 0; i < count; i++) {
        if (kind == PROCESSES)
            child_join(children[i]);
        else
            pthread_join(threads[i], NULL);
        sum += crew->figures[i];
    }
    return sum;
}

/* What the benchmarks of maps share: keys, the order in which they are asked for, and workers. */
#ifndef BENCH_MAPS_WORKERS_H
#define BENCH_MAPS_WORKERS_H

#include "tools/bench/harness/harness.h"

enum { VALUE_BYTES = 100 };

struct key {
    uint64_t words[2];
};

static inline struct key key_numbered(uint64_t number)
{
    struct key key = {{number, number * UINT64_C(0x9e3779b97f4a7c15)}};
    return key;
}

/* Draws `count` numbers below `keys`. Number n has the weight (n + 1) ^ -skew, so a skew of 0 is
 * uniform. The caller frees the result. */
uint32_t *draw_numbers(size_t count, uint32_t keys, double skew, uint64_t seed);

enum worker_kind { PROCESSES, THREADS };

/* Runs `work` in each of `count` workers, which are bound to a processor each. It calls
 * workers_meet before its timed part, and returns a figure. The result is their sum. */
double workers_run(enum worker_kind kind, unsigned count, double (*work)(unsigned index));
void workers_meet(void);

#endif

/* Seeded random numbers. A run's seed is $SHM_TEST_SEED or is drawn afresh; it is printed when a
 * test fails. */
#ifndef TESTS_SUPPORT_RANDOM_H
#define TESTS_SUPPORT_RANDOM_H

#include <stdint.h>

struct random {
    uint64_t state;
};

uint64_t test_seed(void);

/* A generator that depends only on the run's seed and `stream`. Give each worker its own stream. */
struct random random_stream(uint64_t stream);

uint64_t random_next(struct random *random);

/* A number from 0 to `bound` - 1. */
uint64_t random_below(struct random *random, uint64_t bound);

#endif

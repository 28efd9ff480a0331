/* Runs the load on one heap while its workers and its broker are stopped and killed, several at
 * once. After each round the heap is audited and emptied.
 *
 * The seed fixes each round's features and each worker's first choices. The kernel's scheduling
 * decides the rest, so a seed makes a failure likely again, but not certain.
 * SHM_VICTIMS_FEATURES="maps, caches" keeps every round to those features. */
#ifndef TESTS_VICTIMS_HARNESS_H
#define TESTS_VICTIMS_HARNESS_H

#include "tests/support/support.h"

struct run {
    size_t limit;
    bool is_backed, is_debugged;
    unsigned rounds;
    /* The names of the features to use in every round. With NULL, the odd rounds have all of them,
     * and the even rounds a random few. */
    const char *features;
    unsigned stops_per_kill; /* of clients; with 0, it changes from round to round */
    int bug;
};

/* Prints the run's counts, and the round in which it failed if it did. */
void harness_run(struct run chosen);

#endif

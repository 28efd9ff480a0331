/* Killing a victim at the instructions of each scenario, one new heap for each kill.
 *
 * Stops are tried in the same way: the victim is stopped, overtaken by the others, and let finish.
 *
 * With SHM_SOAK=1 the victim is killed and stopped after every change to the heap, and before every
 * instruction that may touch the heap or call the kernel, in the first turns of each loop.
 * Otherwise a seeded sample of those is taken, from the whole of every scenario. A trial is left
 * out if it would repeat an earlier one in all but the victim's private memory. SHM_CRASH_AREA=NAME
 * keeps the scenarios of scenarios_NAME.c, SHM_CRASH_ONLY=TEXT keeps those whose names contain it,
 * and SHM_CRASH_STEP=N repeats one step in every way. */
#ifndef TESTS_CRASH_HARNESS_H
#define TESTS_CRASH_HARNESS_H

#include "tests/crash/scenario.h"

enum coverage {
    SOME_CHANGES,
    EVERY_CHANGE, /* only kills */
    EVERY_STOP,   /* only stops */
    EVERY_INSTRUCTION,
};

/* Runs every scenario, on all processors, and prints the number of trials. */
void harness_run(enum coverage coverage);

#endif

/* Killing a victim at the instructions of each scenario, one new heap for each kill.
 *
 * Races are tried in the same way: the victim is stopped, overtaken by the others, and let finish.
 *
 * With SHM_SOAK=1 every instruction is a kill point. Otherwise a seeded sample is, drawn mostly
 * from the instructions that follow a change to the heap. SHM_CRASH_ONLY=TEXT keeps the scenarios
 * whose names contain it, and SHM_CRASH_STEP=N repeats one kill. */
#ifndef TESTS_CRASH_HARNESS_H
#define TESTS_CRASH_HARNESS_H

#include "tests/crash/scenario.h"

enum coverage { SOME_CHANGES, EVERY_CHANGE, EVERY_INSTRUCTION };

/* Runs every scenario, on all processors, and prints the number of kill points. */
void harness_run(enum coverage coverage);

#endif

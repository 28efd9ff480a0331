/* What the programs that plant bugs share. Each runs itself again with one bug switched on, and
 * requires that the harness then fails in that bug's scenario. */
#ifndef TESTS_CRASH_PLANTED_H
#define TESTS_CRASH_PLANTED_H

#include "tests/crash/harness.h"

#define WRAP(name) __typeof__(name) __real_##name, __wrap_##name

/* The number of the bug that is switched on, or -1. */
extern int bug;

enum catching { BY_A_KILL, BY_A_STOP, WHILE_RECORDING };

struct planting {
    const char *name;
    const char *const *scenarios; /* for each bug */
    enum catching (*catching)(int which);
    int bugs;
};

/* The whole of such a program's main. */
int planted_main(int argc, char **argv, struct planting chosen);

#endif

/* What test programs share. A program is a list of tests and a main:
 *
 *     START_TEST(an_object_can_be_freed)
 *     {
 *         shm_heap *heap = heap_start("64M");
 *         require_ok(shm_free(heap, require_ref(shm_alloc(heap, 100))));
 *         require_heap_sound();
 *     }
 *     END_TEST
 *
 *     int main(void)
 *     {
 *         return RUN_TESTS("example", an_object_can_be_freed);
 *     }
 *
 * Each test runs in a process and a runtime directory of its own, with the built commands first on
 * its PATH. No process and no file outlives the program, however its tests end. */
#ifndef TESTS_SUPPORT_SUPPORT_H
#define TESTS_SUPPORT_SUPPORT_H

#include "tests/support/broker.h"
#include "tests/support/command.h"
#include "tests/support/process.h"
#include "tests/support/random.h"
#include "tests/support/require.h"
#include "tests/support/runner.h"
#include "tests/support/sandbox.h"
#include "tests/support/wait.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

#endif

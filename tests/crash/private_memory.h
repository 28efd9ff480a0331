/* Which of a traced process's addresses no other process can see. */
#ifndef TESTS_CRASH_PRIVATE_MEMORY_H
#define TESTS_CRASH_PRIVATE_MEMORY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* Reads the mappings of the thread's process. Any system call may change them. */
void private_memory_survey(pid_t thread);

/* Whether those bytes lay in one private mapping at the last survey. */
bool private_memory_has(uintptr_t address, size_t bytes);

#endif

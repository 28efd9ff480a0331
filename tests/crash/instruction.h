/* Telling the instructions that no other process can affect or notice. */
#ifndef TESTS_CRASH_INSTRUCTION_H
#define TESTS_CRASH_INSTRUCTION_H

#include <stdbool.h>
#include <stdint.h>

/* True only if the instruction at this address of the program uses nothing but registers, the stack
 * and the program's own variables. Only the commonest of x86-64 are known. */
bool instruction_is_private(uintptr_t address);

#endif

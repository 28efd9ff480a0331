/* Telling the instructions that no other process can affect or notice. */
#ifndef TESTS_CRASH_INSTRUCTION_H
#define TESTS_CRASH_INSTRUCTION_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/user.h>

/* True only if the instruction at this address of the program uses nothing but registers, the stack
 * and the program's own variables. Only the commonest of x86-64 are known. */
bool instruction_is_private(uintptr_t address);

/* What an instruction does to anything outside its own process. In doubt, it may write. */
enum effect { EFFECT_PRIVATE, EFFECT_READS, EFFECT_MAY_WRITE, EFFECT_CALLS_KERNEL };

/* That of a stopped thread's next instruction, going by the last private_memory_survey. */
enum effect instruction_effect(const struct user_regs_struct *registers);

#endif

/* Just enough decoding to find an instruction's memory operand. */
#include "tests/crash/instruction.h"

#include <stddef.h>

#if defined(__x86_64__)
enum {
    OPERAND_SIZE = 0x66,
    REX = 0x40,
    REX_MASK = 0xf0,
    REX_INDEX_AND_BASE = 0x03,
    ESCAPE = 0x0f,
    ESCAPED = 0x100, /* added to an opcode that follows ESCAPE */
    MODRM_MASK = 0xc7,
    MODRM_RIP_RELATIVE = 0x05,
    MOD_SHIFT = 6,
    MOD_REGISTER = 3,
    RM_MASK = 0x07,
    RM_SIB = 0x04,
    SIB_STACK_POINTER = 0x24,
};

enum operand { UNKNOWN, NO_MEMORY, MODRM };

static enum operand operand_of(unsigned opcode)
{
    static const struct {
        unsigned first, last;
        enum operand operand;
    } ranges[] = {
        {0x50, 0x5f, NO_MEMORY},   /* push, pop */
        {0x63, 0x63, MODRM},       /* movsxd */
        {0x70, 0x7f, NO_MEMORY},   /* jcc */
        {0x80, 0x8b, MODRM},       /* arithmetic with a constant, test, xchg, mov */
        {0x8d, 0x8d, NO_MEMORY},   /* lea */
        {0x90, 0x99, NO_MEMORY},   /* nop, sign extension */
        {0xa8, 0xa9, NO_MEMORY},   /* test */
        {0xb0, 0xbf, NO_MEMORY},   /* mov of a constant */
        {0xc0, 0xc1, MODRM},       /* shifts */
        {0xc3, 0xc3, NO_MEMORY},   /* ret */
        {0xc6, 0xc7, MODRM},       /* mov of a constant */
        {0xd0, 0xd3, MODRM},       /* shifts */
        {0xe8, 0xe9, NO_MEMORY},   /* call, jmp */
        {0xeb, 0xeb, NO_MEMORY},   /* jmp */
        {0xf6, 0xf7, MODRM},       /* test, not, neg, mul, div */
        {0x110, 0x111, MODRM},     /* movups */
        {0x11f, 0x11f, NO_MEMORY}, /* nop */
        {0x128, 0x129, MODRM},     /* movaps */
        {0x140, 0x14f, MODRM},     /* cmovcc */
        {0x180, 0x18f, NO_MEMORY}, /* jcc */
        {0x190, 0x19f, MODRM},     /* setcc */
        {0x1af, 0x1af, MODRM},     /* imul */
        {0x1b6, 0x1b7, MODRM},     /* movzx */
    };
    /* Each row of eight below REX is one operation: four forms with ModRM, two with a constant. */
    if (opcode < REX)
        return opcode % 8 < 4 ? MODRM : opcode % 8 < 6 ? NO_MEMORY : UNKNOWN;
    for (size_t i = 0; i < sizeof ranges / sizeof *ranges; i++)
        if (opcode >= ranges[i].first && opcode <= ranges[i].last)
            return ranges[i].operand;
    return UNKNOWN;
}

bool instruction_is_private(uintptr_t address)
{
    const uint8_t *code = (const uint8_t *)address;
    code += *code == OPERAND_SIZE;
    unsigned rex = (*code & REX_MASK) == REX ? *code++ : 0;
    unsigned opcode = *code++;
    if (opcode == ESCAPE)
        opcode = ESCAPED + *code++;
    if (operand_of(opcode) != MODRM)
        return operand_of(opcode) == NO_MEMORY;
    return code[0] >> MOD_SHIFT == MOD_REGISTER || (code[0] & MODRM_MASK) == MODRM_RIP_RELATIVE ||
           ((code[0] & RM_MASK) == RM_SIB && code[1] == SIB_STACK_POINTER &&
            !(rex & REX_INDEX_AND_BASE));
}
#else
bool instruction_is_private(uintptr_t address)
{
    (void)address;
    return false;
}
#endif

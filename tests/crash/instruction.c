/* Just enough decoding to find an instruction's memory operand. */
#include "tests/crash/instruction.h"

#include "tests/crash/private_memory.h"

#include <stddef.h>
#include <string.h>

#if defined(__x86_64__)
enum {
    OPERAND_SIZE = 0x66,
    THREAD_SEGMENT = 0x64,
    REX = 0x40,
    REX_MASK = 0xf0,
    REX_BASE = 0x01,
    REX_INDEX = 0x02,
    ESCAPE = 0x0f,
    ESCAPED = 0x100, /* added to an opcode that follows ESCAPE */
    SYSCALL = 0x105,
    MODRM_MASK = 0xc7,
    MODRM_RIP_RELATIVE = 0x05,
    MOD_SHIFT = 6,
    MOD_REGISTER = 3,
    REG_SHIFT = 3, /* and that of an index */
    FIELD_MASK = 0x07,
    RM_SIB = 0x04,
    SIB_STACK_POINTER = 0x24,
    NO_INDEX = 4,
    NO_BASE = 5,
    WIDEST_OPERAND = 16,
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

struct decoded {
    unsigned rex, opcode;
    const uint8_t *modrm; /* if it has one */
};

static struct decoded decode(uintptr_t address)
{
    const uint8_t *code = (const uint8_t *)address;
    code += *code == OPERAND_SIZE;
    unsigned rex = (*code & REX_MASK) == REX ? *code++ : 0;
    unsigned opcode = *code++;
    if (opcode == ESCAPE)
        opcode = ESCAPED + *code++;
    return (struct decoded){rex, opcode, code};
}

bool instruction_is_private(uintptr_t address)
{
    struct decoded decoded = decode(address);
    const uint8_t *code = decoded.modrm;
    if (operand_of(decoded.opcode) != MODRM)
        return operand_of(decoded.opcode) == NO_MEMORY;
    return code[0] >> MOD_SHIFT == MOD_REGISTER || (code[0] & MODRM_MASK) == MODRM_RIP_RELATIVE ||
           ((code[0] & FIELD_MASK) == RM_SIB && code[1] == SIB_STACK_POINTER &&
            !(decoded.rex & (REX_INDEX | REX_BASE)));
}

/* The address of an operand in memory that is not relative to the instruction's own. */
static uintptr_t operand_address(struct decoded decoded, const struct user_regs_struct *cpu)
{
    const uint64_t registers[2][8] = {
        {cpu->rax, cpu->rcx, cpu->rdx, cpu->rbx, cpu->rsp, cpu->rbp, cpu->rsi, cpu->rdi},
        {cpu->r8, cpu->r9, cpu->r10, cpu->r11, cpu->r12, cpu->r13, cpu->r14, cpu->r15}};
    const uint8_t *code = decoded.modrm;
    unsigned mod = *code >> MOD_SHIFT, base = *code & FIELD_MASK;
    uintptr_t address = 0;
    if (base == RM_SIB) {
        unsigned sib = *++code, index = sib >> REG_SHIFT & FIELD_MASK;
        bool is_high = decoded.rex & REX_INDEX;
        if (is_high || index != NO_INDEX)
            address = registers[is_high][index] << (sib >> MOD_SHIFT);
        base = sib & FIELD_MASK;
    }
    bool has_base = mod != 0 || base != NO_BASE;
    int32_t displacement = 0;
    if (mod == 1)
        displacement = (int32_t)(code[1] ^ 0x80) - 0x80;
    else if (mod == 2 || !has_base)
        memcpy(&displacement, code + 1, sizeof displacement);
    return address + (has_base ? registers[decoded.rex & REX_BASE][base] : 0) +
           (uintptr_t)displacement;
}

static bool only_reads(struct decoded decoded)
{
    enum { COMPARE = 7, TO_REGISTER = 2 };
    unsigned opcode = decoded.opcode, operation = *decoded.modrm >> REG_SHIFT & FIELD_MASK;
    if (opcode < REX)
        return opcode / 8 == COMPARE || opcode & TO_REGISTER;
    switch (opcode) {
    case 0x80 ... 0x83:
        return operation == COMPARE;
    case 0xf6 ... 0xf7:
        return operation != 2 && operation != 3; /* not, neg */
    case 0x63:
    case 0x84 ... 0x85:
    case 0x8a ... 0x8b:
    case 0x110:
    case 0x128:
    case 0x140 ... 0x14f:
    case 0x1af:
    case 0x1b6 ... 0x1b7:
        return true;
    default:
        return false;
    }
}

enum effect instruction_effect(const struct user_regs_struct *registers)
{
    struct decoded decoded = decode(registers->rip);
    if (decoded.opcode == THREAD_SEGMENT || instruction_is_private(registers->rip))
        return EFFECT_PRIVATE;
    if (operand_of(decoded.opcode) != MODRM)
        return decoded.opcode == SYSCALL ? EFFECT_CALLS_KERNEL : EFFECT_MAY_WRITE;
    if (private_memory_has(operand_address(decoded, registers), WIDEST_OPERAND))
        return EFFECT_PRIVATE;
    return only_reads(decoded) ? EFFECT_READS : EFFECT_MAY_WRITE;
}
#else
bool instruction_is_private(uintptr_t address)
{
    (void)address;
    return false;
}

enum effect instruction_effect(const struct user_regs_struct *registers)
{
    (void)registers;
    return EFFECT_MAY_WRITE;
}
#endif

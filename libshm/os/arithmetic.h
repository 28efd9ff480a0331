/* Small helpers for unsigned integers. */
#ifndef SHM_OS_ARITHMETIC_H
#define SHM_OS_ARITHMETIC_H

#include <stdint.h>

/* 2^64 over the golden ratio. Multiplying by it spreads any run of numbers over the high bits.
 * Processes must agree on some hashes that use it, so it is part of the heap's format. */
#define GOLDEN_RATIO ((uint64_t)0x9e3779b97f4a7c15)

static inline uint32_t min_u32(uint32_t a, uint32_t b)
{
    return a < b ? a : b;
}

static inline uint32_t max_u32(uint32_t a, uint32_t b)
{
    return a > b ? a : b;
}

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
    return (value + unit - 1) / unit * unit;
}

#endif

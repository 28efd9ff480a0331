/* Seeded random numbers, so that every allocator is given the same requests. */
#include "harness.h"

#include <math.h>

uint64_t random_next(uint64_t *state)
{
    uint64_t mixed = *state += UINT64_C(0x9e3779b97f4a7c15);
    mixed = (mixed ^ (mixed >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    mixed = (mixed ^ (mixed >> 27)) * UINT64_C(0x94d049bb133111eb);
    return mixed ^ (mixed >> 31);
}

uint32_t random_uniform(uint64_t *state, uint32_t least, uint32_t most)
{
    if (least > most)
        fail("there is no number from %u to %u", least, most);
    return least + (uint32_t)(random_next(state) % ((uint64_t)most - least + 1));
}

uint32_t random_log_uniform(uint64_t *state, uint32_t least, uint32_t most)
{
    if (least == 0 || least > most)
        fail("sizes from %u to %u cannot be drawn; least must be from 1 to most", least, most);
    double fraction = (double)random_next(state) / (double)UINT64_MAX;
    return (uint32_t)lround(least * pow((double)most / least, fraction));
}

/* The exponential distribution, without libm. Results are good to about nine digits. */
#ifndef SHM_CLIENT_DIAGNOSE_EXPONENTIAL_H
#define SHM_CLIENT_DIAGNOSE_EXPONENTIAL_H

#include "os/arithmetic.h"

/* A variate with a mean of 1, below 45. Any number will do to start `state`. */
static inline double exponential_draw(uint64_t *state)
{
    const double ln2 = 0.6931471805599453;
    uint64_t bits = *state += GOLDEN_RATIO; /* SplitMix64 */
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    bits = (bits ^ bits >> 31) | 1;

    /* -ln(bits / 2^64): a power of two, and a fraction f from 1/2 to 1, for which
     * -ln f = 2 atanh z = 2 (z + z^3/3 + z^5/5 + ...) with z = (1 - f) / (1 + f). */
    int zeroes = __builtin_clzll(bits);
    double fraction = (double)(int64_t)(bits << zeroes >> 11) * 0x1p-53;
    double z = (1 - fraction) / (1 + fraction);
    double series = 0;
#pragma GCC unroll 8
    for (int odd = 15; odd > 0; odd -= 2)
        series = series * (z * z) + 1.0 / odd;
    return zeroes * ln2 + 2 * z * series;
}

/* The chance that such a variate is below `x`, which is 1 - e^-x. */
static inline double exponential_chance_below(double x)
{
    /* Taylor's series serves a small x, and the chance for 2x is p (2 - p). */
    int halvings = 0;
    for (; x > 0x1p-6; halvings++)
        x /= 2;
    double chance = x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4)));
    for (; halvings > 0; halvings--)
        chance *= 2 - chance;
    return chance;
}

#endif

/* Seeded random numbers, by the SplitMix64 algorithm. */
#include "tests/support/random.h"

#include "tests/support/require.h"

#include <stdbool.h>
#include <stdlib.h>
#include <sys/random.h>

uint64_t test_seed(void)
{
    static uint64_t seed;
    static bool chosen;
    if (chosen)
        return seed;
    const char *given = getenv("SHM_TEST_SEED");
    if (given) {
        char *end;
        seed = strtoull(given, &end, 0);
        require_msg(*given && !*end, "SHM_TEST_SEED must be a number, not \"%s\"", given);
    } else {
        uint32_t drawn;
        require_eq(getrandom(&drawn, sizeof drawn, 0), sizeof drawn);
        seed = drawn;
    }
    chosen = true;
    return seed;
}

struct random random_stream(uint64_t stream)
{
    struct random mixer = {stream};
    return (struct random){test_seed() ^ random_next(&mixer)};
}

uint64_t random_next(struct random *random)
{
    uint64_t bits = random->state += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

uint64_t random_below(struct random *random, uint64_t bound)
{
    return random_next(random) % bound;
}

/* The hash of keys, which is part of the format.
 *
 * It is XXH3 with a whole secret of random bytes for each map. XXH3's known collisions need either
 * its default secret, from which a seed only makes an offset, or knowledge of the one in use. */
#include "heap/map/key.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

_Static_assert(XXH_VERSION_NUMBER >= 800, "XXH3's output is stable from xxHash 0.8.0 on");
_Static_assert(MAP_SECRET_BYTES >= XXH3_SECRET_SIZE_MIN, "the secret is long enough");

void map_key_init(struct map_key *key, const uint8_t *secret, const void *bytes, size_t size)
{
    uint64_t hash = XXH3_64bits_withSecret(bytes, size, secret, MAP_SECRET_BYTES);
    *key = (struct map_key){
        .bytes = bytes,
        .size = size,
        .path = (uint32_t)(hash >> (64 - MAP_PATH_BITS)),
        .fingerprint = hash % (1U << MAP_FINGERPRINT_BITS),
    };
}

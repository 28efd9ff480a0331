/* A key and its hash. */
#ifndef SHM_HEAP_MAP_KEY_H
#define SHM_HEAP_MAP_KEY_H

#include <stddef.h>

#include "heap/map/layout.h"

struct map_key {
    const void *bytes;
    size_t size;
    uint32_t path;
    uint16_t fingerprint;
    uint64_t entry; /* if not 0, a lookup finds this very entry, and ignores the bytes */
};

/* Fills in `key`. `secret` is a map's. */
void map_key_init(struct map_key *key, const uint8_t *secret, const void *bytes, size_t size);

#endif

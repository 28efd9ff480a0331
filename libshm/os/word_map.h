/* Hash tables from numbers to numbers, in private memory. All zero is an empty one. */
#ifndef SHM_OS_WORD_MAP_H
#define SHM_OS_WORD_MAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct word_pair {
    uint64_t key, value; /* no key is 0 */
};

struct word_map {
    struct word_pair *pairs; /* 2^order of them, of which at most half are in use */
    size_t count;
    unsigned order;
};

/* The key's value, or 0 if it has none. */
uint64_t word_map_get(const struct word_map *map, uint64_t key);

/* False if there is no memory for a new key. It leaves errno as it is. */
bool word_map_put(struct word_map *map, uint64_t key, uint64_t value);

/* Frees its memory, and leaves it empty. */
void word_map_clear(struct word_map *map);

#endif

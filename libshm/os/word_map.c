/* Hash tables from numbers to numbers, with linear probing.
 *
 * They are mapped, because a leak checker would not see an mcache's pointer to a block from malloc.
 */
#include "os/word_map.h"

#include <errno.h>

#include "os/arithmetic.h"
#include "os/mem.h"

enum { FIRST_ORDER = 8 }; /* 4 KiB */

static size_t room_of(const struct word_map *map)
{
    return map->pairs ? (size_t)1 << map->order : 0;
}

/* The key's pair, or the empty one where it belongs. The keys are often evenly spaced, and for some
 * spacings one multiplication would bunch them. */
static struct word_pair *find(const struct word_map *map, uint64_t key)
{
    uint64_t hash = key * GOLDEN_RATIO;
    size_t index = (hash ^ hash >> 32) * GOLDEN_RATIO >> (64 - map->order);
    while (map->pairs[index].key && map->pairs[index].key != key)
        index = (index + 1) & (room_of(map) - 1);
    return &map->pairs[index];
}

static bool grow(struct word_map *map)
{
    struct word_map grown = {.count = map->count, .order = max_u32(map->order + 1, FIRST_ORDER)};
    int saved = errno;
    grown.pairs = mem_private(sizeof *grown.pairs << grown.order);
    errno = saved;
    if (!grown.pairs)
        return false;
    for (size_t i = 0; i < room_of(map); i++)
        if (map->pairs[i].key)
            *find(&grown, map->pairs[i].key) = map->pairs[i];
    word_map_clear(map);
    *map = grown;
    return true;
}

uint64_t word_map_get(const struct word_map *map, uint64_t key)
{
    return map->pairs ? find(map, key)->value : 0;
}

bool word_map_put(struct word_map *map, uint64_t key, uint64_t value)
{
    if (!map->pairs || !find(map, key)->key) {
        if (map->count >= room_of(map) / 2 && !grow(map))
            return false;
        map->count++;
    }
    *find(map, key) = (struct word_pair){key, value};
    return true;
}

void word_map_clear(struct word_map *map)
{
    if (map->pairs)
        mem_unmap(map->pairs, sizeof *map->pairs << map->order);
    *map = (struct word_map){0};
}

/* A call that is stopped for so long that a link comes back to the very value that it read. */
#include "client/handle/handle.h"
#include "heap/map/trie.h"
#include "tests/support/maps.h"

/* A key that is alone in its segment changes the link each time that it is removed or added, as a
 * lease is. Its segment and its entry get their old slots back, so only the version differs. */
START_TEST(a_lookup_stays_stale_when_the_version_of_its_link_wraps)
{
    shmd_start(NULL, "--limit 16M");
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref ref = require_ref(shm_map_new(heap, 0));
    store(heap, ref, 1, 0, 64);

    struct map map;
    struct map_key key;
    struct map_place place;
    struct map_item item;
    require(map_find(&heap->heap, ref, &map));
    map_key_init(&key, map.header->secret, KEY(1));
    require_eq(map_lookup(&map, &key, &place, &item), MAP_DONE);

    for (int64_t version = 1; version <= 1 << (63 - MAP_LINK_VERSION_SHIFT); version++) {
        require_ok(shm_map_remove(heap, ref, KEY(1)));
        store(heap, ref, 1, version, 64);
    }
    require_eq(*place.link, place.seen);
    require(!item_is_current(&place, &item));
    require_eq(bytes_in_parts(heap), bytes_linked(heap, ref));
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS("map versions", a_lookup_stays_stale_when_the_version_of_its_link_wraps);
}

/* Writing and checking values. */
#include "tests/victims/values.h"

enum { MOST_WORDS = 5000 }; /* which makes a large object */

/* The first word is the tag of the value, and of its parcel. */
static uint64_t word_of(uint64_t key, uint64_t tag, size_t count, size_t index)
{
    return index == 0 ? tag : (tag ^ key) * (2 * count + 1) + index;
}

bool value_put_parcel(shm_ref map, uint64_t key, shm_ref parcel, uint64_t ttl_ms)
{
    uint64_t words[MOST_WORDS], tag = parcel ? parcel_check(parcel) : random_next(&choices);
    size_t count = 2 + below(one_in(200) ? MOST_WORDS - 1 : 16);
    for (size_t index = 0; index < count; index++)
        words[index] = word_of(key, tag, count, index);
    struct shm_map_value value = {words, count * sizeof *words, parcel, 0};
    /* A parcel may be over a cache's budget. */
    return WORKED_UNLESS(parcel ? E2BIG : 0,
                         shm_map_put(heap, map, &key, sizeof key, &value, ttl_ms) == 0);
}

bool value_put(shm_ref map, uint64_t key, uint64_t ttl_ms)
{
    shm_ref parcel = one_in(8) ? parcel_new(random_next(&choices)) : 0;
    bool done = value_put_parcel(map, key, parcel, ttl_ms);
    require(!parcel || shm_release(heap, parcel) == 0);
    return done;
}

bool value_check(shm_ref map, uint64_t key, unsigned flags)
{
    uint64_t words[MOST_WORDS];
    shm_ref parcel;
    ssize_t size = shm_map_fetch(heap, map, &key, sizeof key, words, sizeof words, &parcel, flags);
    if (!WORKED_UNLESS(ENOENT, size >= 0))
        return errno != ENOENT;
    size_t count = (size_t)size / sizeof *words;
    require_msg(count >= 2 && count <= MOST_WORDS, "key %zu has %zd bytes", (size_t)key, size);
    for (size_t index = 0; index < count; index++)
        require_msg(words[index] == word_of(key, words[0], count, index),
                    "key %zu has a torn value", (size_t)key);
    if (!parcel)
        return true;
    require_eq(parcel_check(parcel), words[0]);
    /* A parcel that is put back has had only this hold to keep it. */
    struct shm_map_value value = {words, (size_t)size, parcel, 0};
    if (flags & SHM_MAP_TAKE)
        WORKED_UNLESS(EAGAIN, shm_map_cas(heap, map, &key, sizeof key, NULL, &value, 0) == 0);
    require_ok(shm_release(heap, parcel));
    return true;
}

uint64_t values_audit(shm_ref map)
{
    shm_map_iter *iter = shm_map_iter_new(heap, map);
    uint64_t count = 0, key;
    size_t size;
    for (const void *next; (next = shm_map_iter_next(iter, &size)); count++) {
        require_eq(size, sizeof key);
        memcpy(&key, next, sizeof key);
        value_check(map, key, SHM_MAP_PEEK);
    }
    require_eq(errno, ENOENT);
    shm_map_iter_free(iter);
    return count;
}

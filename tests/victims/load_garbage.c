/* Short-lived maps, which replace each other in a table. The broker has to free their parts. */
#include "tests/victims/values.h"

enum { WORDS = 16, MOST_KEYS = 16 };

static shm_ref table;

static void set_up(void)
{
    table = keep(shm_new(heap, WORDS * sizeof(shm_ref), WORDS));
}

static void check(size_t word)
{
    require_ok(shm_enter(heap));
    shm_ref map = shm_load(heap, table, word);
    bool is_held = map && WORKED(shm_hold(heap, map) == 0);
    require_ok(shm_leave(heap));
    if (!is_held)
        return;
    require_msg(value_check(map, 0, 0), "a map has lost its first key");
    values_audit(map);
    require_ok(shm_release(heap, map));
}

/* The parcel is older than its map. A cycle that begins between the two does not scan that map. */
static void replace(size_t word)
{
    shm_ref parcel = parcel_new(random_next(&choices));
    if (!parcel)
        return;
    meanwhile(4);
    shm_ref map = shm_map_new(heap, 0);
    bool is_made = WORKED(map != 0) && value_put_parcel(map, 0, parcel, 0);
    require_ok(shm_release(heap, parcel));
    for (uint64_t key = is_made ? below(MOST_KEYS) : 0; key > 0; key--)
        value_put(map, key, one_in(4));
    require(!is_made || shm_store(heap, table, word, map) == 0);
    require(!map || shm_release(heap, map) == 0);
}

static void operate(void)
{
    (one_in(2) ? check : replace)(below(WORDS));
}

static void audit(void)
{
    for (size_t word = 0; word < WORDS; word++)
        check(word);
}

FEATURE("garbage", USUAL / 5, set_up, operate, audit)

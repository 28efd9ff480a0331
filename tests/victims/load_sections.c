/* Parcels that move between the words of collected tables, while others read them in sections. */
#include "tests/victims/load.h"

enum { TABLES = 4, WORDS = 16 };

static shm_ref tables[TABLES];

static void set_up(void)
{
    for (size_t i = 0; i < TABLES; i++)
        tables[i] = keep(shm_new(heap, WORDS * sizeof(shm_ref), WORDS));
}

static void put_new(void)
{
    shm_ref parcel = parcel_new(random_next(&choices));
    if (!parcel)
        return;
    require_ok(shm_store(heap, tables[below(TABLES)], below(WORDS), parcel));
    require_ok(shm_release(heap, parcel));
}

/* For a while, only the section or the hold keeps the parcel. */
static void move(void)
{
    shm_ref table = tables[below(TABLES)];
    size_t word = below(WORDS);
    require_ok(shm_enter(heap));
    shm_ref parcel = shm_load(heap, table, word);
    if (!parcel) {
        require_ok(shm_leave(heap));
        return;
    }
    uint64_t tag = parcel_check(parcel);
    require(shm_cas(heap, table, word, parcel, 0) == 0 || errno == EAGAIN);
    bool is_held = one_in(4) && WORKED(shm_hold(heap, parcel) == 0);
    if (is_held) {
        require_ok(shm_leave(heap));
        meanwhile(4);
    }
    require_eq(parcel_check(parcel), tag);
    require_ok(shm_store(heap, tables[below(TABLES)], below(WORDS), parcel));
    require_ok(is_held ? shm_release(heap, parcel) : shm_leave(heap));
}

static void operate(void)
{
    if (one_in(3))
        put_new();
    else
        move();
}

static void audit(void)
{
    for (size_t i = 0; i < (size_t)TABLES * WORDS; i++) {
        shm_ref parcel = shm_load(heap, tables[i / WORDS], i % WORDS);
        if (parcel)
            parcel_check(parcel);
    }
}

FEATURE("sections", USUAL, set_up, operate, audit)

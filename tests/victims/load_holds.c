/* Collected objects, tiny ones too, that nothing keeps but holds. */
#include "tests/victims/load.h"

enum { MOST_HELD = 12 };

struct held {
    shm_ref ref;
    uint64_t tag;
    bool is_tiny;
};

static struct held held_new(void)
{
    struct held held = {.tag = random_next(&choices), .is_tiny = one_in(4)};
    held.ref = held.is_tiny ? shm_new(heap, sizeof held.tag, 0) : parcel_new(held.tag);
    if (held.is_tiny && WORKED(held.ref != 0))
        *words_of(heap, held.ref) = held.tag;
    return held;
}

static void check_and_release(struct held held)
{
    require_eq(held.is_tiny ? *words_of(heap, held.ref) : parcel_check(held.ref), held.tag);
    require_ok(shm_release(heap, held.ref));
}

/* A second hold on an object moves the first from the thread's page to the handle's table. */
static void operate(void)
{
    struct held held[MOST_HELD];
    size_t count = 0;
    for (uint64_t left = 1 + below(MOST_HELD); left > 0; left--)
        if ((held[count] = held_new()).ref)
            count++;
    for (size_t i = 0; i < count; i++) {
        meanwhile(1);
        if (one_in(2) && WORKED(shm_hold(heap, held[i].ref) == 0))
            check_and_release(held[i]);
    }
    meanwhile(4);
    while (count > 0)
        check_and_release(held[--count]);
}

FEATURE("holds", USUAL / 4, NULL, operate, NULL)

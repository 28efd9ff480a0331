/* Roots of every kind. The first few are replaced, and never removed. */
#include "tests/victims/load.h"

enum { ROOTS = 96, LASTING = 16, NAME_BYTES = 32 };

static void name_root(char *name, uint64_t number)
{
    snprintf(name, NAME_BYTES, "root %u", (unsigned)number);
}

static void set_up(void)
{
    char name[NAME_BYTES];
    for (uint64_t number = 0; number < LASTING; number++) {
        shm_ref parcel = require_ref(parcel_new(number));
        name_root(name, number);
        require_ok(shm_root_set(heap, name, parcel));
        require_ok(shm_release(heap, parcel));
    }
}

/* Gives the root's parcel held, or 0. */
static shm_ref read_root(const char *name, uint64_t number)
{
    shm_ref parcel = shm_root_hold(heap, name, 0);
    if (WORKED_UNLESS(number < LASTING ? 0 : ETIMEDOUT, parcel != 0))
        require_eq(parcel_check(parcel), number);
    return parcel;
}

static int write_root(const char *name, uint64_t number, shm_ref old, shm_ref parcel)
{
    switch (below(number < LASTING ? 2 : 4)) {
    case 0:
        return shm_root_set(heap, name, parcel);
    case 1:
        return shm_root_cas(heap, name, old, parcel);
    case 2:
        return shm_root_set_expiring(heap, name, parcel, 1 + below(20));
    default:
        return shm_root_set_owned(heap, name, parcel, shm_handle_id(heap));
    }
}

static void operate(void)
{
    char name[NAME_BYTES];
    uint64_t number = below(ROOTS);
    name_root(name, number);
    shm_ref old = read_root(name, number);
    shm_ref parcel = one_in(2) ? parcel_new(number) : 0;
    if (parcel) {
        WORKED_UNLESS(EAGAIN, write_root(name, number, old, parcel) == 0);
        require_ok(shm_release(heap, parcel));
    } else if (number >= LASTING) {
        require(shm_root_remove(heap, name) == 0 || errno == ENOENT);
    }
    if (old) {
        require_eq(parcel_check(old), number);
        require_ok(shm_release(heap, old));
    }
}

static void audit(void)
{
    char name[NAME_BYTES];
    for (uint64_t number = 0; number < ROOTS; number++) {
        name_root(name, number);
        shm_ref parcel = read_root(name, number);
        require(!parcel || shm_release(heap, parcel) == 0);
    }
}

FEATURE("roots", USUAL, set_up, operate, audit)

/* Values for maps that tell whether they are whole, and whose they are. Keys are numbers. Some
 * values refer to a parcel. */
#ifndef TESTS_VICTIMS_VALUES_H
#define TESTS_VICTIMS_VALUES_H

#include "tests/victims/load.h"

#include <shm/map.h>

/* These give false if there was no room. The first sometimes makes a parcel, and the second takes
 * a held one, or 0. */
bool value_put(shm_ref map, uint64_t key, uint64_t ttl_ms);
bool value_put_parcel(shm_ref map, uint64_t key, shm_ref parcel, uint64_t ttl_ms);

/* Fetches and checks a key's value. False only if the key is absent. */
bool value_check(shm_ref map, uint64_t key, unsigned flags);

/* Checks every value of a map, and gives the number of its keys. */
uint64_t values_audit(shm_ref map);

#endif

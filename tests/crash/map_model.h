/* What the scenarios of maps share: one map, and a plain model of what it must hold. */
#ifndef TESTS_CRASH_MAP_MODEL_H
#define TESTS_CRASH_MAP_MODEL_H

#include "heap/map/trie.h"
#include "tests/crash/scenario.h"
#include "tests/support/maps.h"

/* The victim works on VICTIMS_KEY. The keys after it are bystanders, and have version 1. */
enum { VICTIMS_KEY = 0, VALUE_SIZE = 40, FIRST_SPARE_KEY = 1 << 20 };

struct map_model {
    shm_ref map; /* under a root, and not held */
    uint64_t bystanders;
    int64_t before, after; /* the version of the victim's key, without its call and with it */
    bool may_evict;        /* so any bystander may be absent */
    bool clears;           /* the victim's call does, so the bystanders go with its key */
};

/* The survivor sets it up, and the victim inherits it. */
extern struct map_model model;

/* Gives an empty map a known secret, so that every trial takes the same path. */
void fix_the_secret(shm_ref map);

/* Makes the map, with such a secret. */
void model_begin(uint64_t max_bytes, uint64_t bystanders);
void model_add_bystander(void);

/* Stores the victim's key with `before`, unless that is NO_VERSION. */
void model_expect(int64_t before, int64_t after, size_t size);

/* The link that a key's path ends in. */
struct map_place place_of(uint64_t key);

/* For `race`: grows and shrinks the map, which replaces the victim's segment and reuses what that
 * frees, and has the next collection audit the map. */
void churn_the_map(void);

/* For `inspect`: the map agrees with the model, counts right, and works. */
void require_old_or_new(void);

/* For `conclude`: the same, and every part in the heap is linked. */
void require_nothing_behind(void);

#endif

/* Storing and removing one key's value. */
#ifndef SHM_MAP_WRITE_H
#define SHM_MAP_WRITE_H

#include "map/call.h"

enum write_condition {
    WRITE_ALWAYS,
    WRITE_IF_ABSENT,
    WRITE_IF_PRESENT,
    WRITE_IF_EXPECTED,
    WRITE_SUM, /* the value is the old one plus `delta` */
};

struct write_request {
    enum write_condition condition;
    const struct shm_map_value *value;    /* NULL to remove the key */
    const struct shm_map_value *expected; /* NULL if the key must be absent */
    uint64_t ttl_ms;
    int64_t delta, sum; /* `value` points at the sum */
};

/* Does a whole call. */
int map_write(shm_heap *handle, shm_ref ref, const void *key, size_t key_size,
              struct write_request *request);

#endif

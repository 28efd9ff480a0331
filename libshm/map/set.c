/* The calls that change one key. */
#include <errno.h>

#include "map/write.h"
#include "os/error.h"

int shm_map_set(shm_heap *heap, shm_ref map, const void *key, size_t key_size, const void *value,
                size_t size, uint64_t ttl_ms)
{
    return shm_map_put(heap, map, key, key_size,
                       &(struct shm_map_value){.data = value, .size = size}, ttl_ms);
}

int shm_map_put(shm_heap *heap, shm_ref map, const void *key, size_t key_size,
                const struct shm_map_value *value, uint64_t ttl_ms)
{
    struct write_request request = {WRITE_ALWAYS, .value = value, .ttl_ms = ttl_ms};
    if (!value)
        return error_set(EINVAL, "shm_map_put needs a value; shm_map_remove removes a key");
    return map_write(heap, map, key, key_size, &request);
}

int shm_map_add(shm_heap *heap, shm_ref map, const void *key, size_t key_size, const void *value,
                size_t size, uint64_t ttl_ms)
{
    struct shm_map_value bytes = {.data = value, .size = size};
    struct write_request request = {WRITE_IF_ABSENT, .value = &bytes, .ttl_ms = ttl_ms};
    return map_write(heap, map, key, key_size, &request);
}

int shm_map_cas(shm_heap *heap, shm_ref map, const void *key, size_t key_size,
                const struct shm_map_value *expected, const struct shm_map_value *desired,
                uint64_t ttl_ms)
{
    struct write_request request = {WRITE_IF_EXPECTED, .value = desired, .expected = expected,
                                    .ttl_ms = ttl_ms};
    return map_write(heap, map, key, key_size, &request);
}

int shm_map_remove(shm_heap *heap, shm_ref map, const void *key, size_t key_size)
{
    struct write_request request = {.condition = WRITE_IF_PRESENT};
    return map_write(heap, map, key, key_size, &request);
}

int shm_map_incr(shm_heap *heap, shm_ref map, const void *key, size_t key_size, int64_t delta,
                 int64_t *result)
{
    return shm_map_incr_expiring(heap, map, key, key_size, delta, 0, result);
}

int shm_map_incr_expiring(shm_heap *heap, shm_ref map, const void *key, size_t key_size,
                          int64_t delta, uint64_t ttl_ms, int64_t *result)
{
    struct write_request request = {WRITE_SUM, .ttl_ms = ttl_ms, .delta = delta};
    struct shm_map_value sum = {.data = &request.sum, .size = sizeof request.sum};
    request.value = &sum;
    if (map_write(heap, map, key, key_size, &request) != 0)
        return -1;
    if (result)
        *result = request.sum;
    return 0;
}

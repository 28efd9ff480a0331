/* libshm: a hash map that processes share, and that can serve as a cache.
 *
 * A map is a collected object: keep it alive with a hold or a root while you call these. Keys and
 * values are any bytes, and are copied. Each call is atomic, and the map has no lock. So a process
 * that is killed in one leaves the old state or the new, and one that is stopped in one delays no
 * one while the heap has room. A write takes memory as shm_alloc does, and shm_map_fetch holds a
 * reference as shm_hold does, so these may use the locks of the heap and of the handle.
 *
 * Errors are as in <shm/shm.h>. Every call that takes a map fails with EINVAL if it is not one, and
 * with E2BIG for a key or a value that is past its limit. A call that fails changes nothing, except
 * that a cache may have evicted entries. */
#ifndef SHM_MAP_H
#define SHM_MAP_H

#include <shm/shm.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

#define SHM_MAP_KEY_MAX ((size_t)65535)
#define SHM_MAP_VALUE_MAX ((size_t)1 << 31)

/* Makes a map, which is held. With `max_bytes` it is a cache, and evicts so that its entries and
 * its index stay within that much of the heap. With 0 it never evicts. */
shm_ref shm_map_new(shm_heap *heap, uint64_t max_bytes);

/* Holds the map under a root, and first makes it if the root is absent. Racing callers get one map.
 * One that exists keeps its own `max_bytes`. EINVAL if the root names something else. */
shm_ref shm_map_open(shm_heap *heap, const char *root, uint64_t max_bytes);

/* Gives a key a value. It expires after `ttl_ms`, or up to 40 ms later; with 0 it never does. E2BIG
 * if the entry alone is over a cache's budget. ENOMEM at the heap's limit. */
int shm_map_set(shm_heap *heap, shm_ref map, const void *key, size_t key_size, const void *value,
                size_t size, uint64_t ttl_ms);

/* As shm_map_set, but fails with EEXIST if the key is there. */
int shm_map_add(shm_heap *heap, shm_ref map, const void *key, size_t key_size, const void *value,
                size_t size, uint64_t ttl_ms);

/* Copies as much of the value as fits, and returns its whole size, which may be more than
 * `buffer_size`. ENOENT. The rest of the buffer may be overwritten too, even by a call that fails.
 * It works on a read-only heap. */
ssize_t shm_map_get(shm_heap *heap, shm_ref map, const void *key, size_t key_size, void *buffer,
                    size_t buffer_size);

/* Removes a key. It needs no memory, so it works in a full heap. ENOENT. */
int shm_map_remove(shm_heap *heap, shm_ref map, const void *key, size_t key_size);

/* Adds `delta` to a value that is an int64_t, and stores the sum in `result` unless that is NULL.
 * An absent key counts as 0, and one that is there keeps its expiry. EINVAL for any other kind of
 * value. ERANGE on overflow. */
int shm_map_incr(shm_heap *heap, shm_ref map, const void *key, size_t key_size, int64_t delta,
                 int64_t *result);

/* As shm_map_incr, but a counter that this call creates expires after `ttl_ms`. So it counts the
 * events in a window of that length, as a rate limit needs. */
int shm_map_incr_expiring(shm_heap *heap, shm_ref map, const void *key, size_t key_size,
                          int64_t delta, uint64_t ttl_ms, int64_t *result);

/* ---- Values with a reference, and compare-and-set ---- */

/* A value is some bytes, and may also have a reference to a collected object. The map keeps that
 * object alive and never copies it. Its size counts against a cache's budget. */
struct shm_map_value {
    const void *data;
    size_t size;
    shm_ref ref;          /* or 0 */
    uint64_t extra_bytes; /* to count as well, for other objects that `ref` keeps alive */
};

/* As shm_map_set. The caller keeps its own hold on the reference. EINVAL unless that is 0 or a live
 * collected object. */
int shm_map_put(shm_heap *heap, shm_ref map, const void *key, size_t key_size,
                const struct shm_map_value *value, uint64_t ttl_ms);

/* As shm_map_put, if the key's value has the bytes and the reference of `expected`. EAGAIN
 * otherwise. An `expected` of NULL means that the key must be absent, and a `desired` of NULL
 * removes it. */
int shm_map_cas(shm_heap *heap, shm_ref map, const void *key, size_t key_size,
                const struct shm_map_value *expected, const struct shm_map_value *desired,
                uint64_t ttl_ms);

#define SHM_MAP_PEEK 0x1U /* count no hit or miss, and do not protect the entry from eviction */
#define SHM_MAP_TAKE 0x2U /* also remove the key, but only if the whole value fits the buffer */

/* As shm_map_get. Unless `ref` is NULL, it is set to the value's reference, which arrives held, or
 * to 0. It is also 0 if the value does not fit the buffer. */
ssize_t shm_map_fetch(shm_heap *heap, shm_ref map, const void *key, size_t key_size, void *buffer,
                      size_t buffer_size, shm_ref *ref, unsigned flags);

/* ---- The whole map ---- */

/* Removes every key at one instant, and then frees their memory. It works in a full heap. */
int shm_map_clear(shm_heap *heap, shm_ref map);

/* A walk over a map's keys, in no particular order. It lies in private memory, holds up no one, and
 * serves one thread at a time. The map may change meanwhile: a key that is there throughout is seen
 * exactly once. */
typedef struct shm_map_iter shm_map_iter;

shm_map_iter *shm_map_iter_new(shm_heap *heap, shm_ref map);

/* A copy of the next key, which a NUL follows. It is valid until the next call on `iter`. NULL with
 * ENOENT at the end. */
const void *shm_map_iter_next(shm_map_iter *iter, size_t *key_size);

/* NULL does nothing. */
void shm_map_iter_free(shm_map_iter *iter);

/* Later versions add fields at the end. Figures are exact while the map is quiet, whoever has been
 * killed or stopped. */
struct shm_map_stats {
    uint64_t entries; /* that have not expired */
    uint64_t bytes;   /* what counts against max_bytes: entries, their objects, and the index */
    uint64_t max_bytes;
    uint64_t hits;
    uint64_t misses;
    uint64_t evictions;
    uint64_t expirations; /* expired entries that have been dropped */
};

/* Fills the first `size` bytes of `stats`; pass sizeof(struct shm_map_stats). It takes time in
 * proportion to the map, but far less than a walk over the keys. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wshadow" /* named like its struct, as stat is */
int shm_map_stats(shm_heap *heap, shm_ref map, struct shm_map_stats *stats, size_t size);
#pragma GCC diagnostic pop

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif

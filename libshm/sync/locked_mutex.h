/* Checking the mutex that a caller passes, and finding the log of one that the thread holds. */
#ifndef SHM_SYNC_LOCKED_MUTEX_H
#define SHM_SYNC_LOCKED_MUTEX_H

#include <shm/sync.h>

#include "client/process/current.h"

/* A mutex that this thread holds. */
struct locked_mutex {
    struct mcache *cache;
    struct mutex_log *log;
    uint32_t record; /* the log's */
};

static inline _Atomic uint64_t *sync_word(uint64_t *opaque)
{
    return (_Atomic uint64_t *)opaque;
}

/* The low half of a word, which is the part that threads sleep on. */
static inline _Atomic uint32_t *sync_futex(_Atomic uint64_t *word)
{
    _Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the low half comes first");
    return (_Atomic uint32_t *)(void *)word;
}

static inline uint64_t sync_offset(const struct mcache *cache, const void *address)
{
    return (uintptr_t)address - (uintptr_t)cache->base;
}

/* True if a mutex or a condition variable could lie here. */
static inline bool sync_place_is_possible(const struct mcache *cache, const void *address)
{
    uint64_t offset = sync_offset(cache, address);
    return offset - OBJECTS_OFFSET < cache->heap->capacity && offset % sizeof(uint64_t) == 0;
}

/* This thread's mcache, or NULL with the error set if `what` cannot lie at `address`. */
struct mcache *sync_cache_for(shm_heap *handle, const void *address, const char *what);

/* The mutex must be at a possible place. */
static ALWAYS_INLINE bool locked_mutex_in(struct mcache *cache, shm_mutex *mutex,
                                          struct locked_mutex *locked)
{
    locked->cache = cache;
    locked->record = mutex_word_log(load_relaxed(sync_word(&mutex->opaque)));
    locked->log = record_at(cache->heap, locked->record, MUTEX_LOG_BYTES);
    return locked->log && load_relaxed(&locked->log->owner) == cache->mutexes.identity &&
           load_relaxed(&locked->log->mutex) == sync_offset(cache, mutex);
}

/* False, with no error set, if the thread does not hold the mutex or cannot take a fast path. */
static ALWAYS_INLINE bool locked_mutex_find_quickly(shm_heap *handle, shm_mutex *mutex,
                                                    struct locked_mutex *locked)
{
    struct mcache *cache = thread_cache();
    return likely(handle && cache->fast.handle == handle && sync_place_is_possible(cache, mutex) &&
                  locked_mutex_in(cache, mutex, locked));
}

bool locked_mutex_find_slowly(shm_heap *handle, shm_mutex *mutex, struct locked_mutex *locked);

/* False, with the error set, unless this thread holds the mutex. */
static ALWAYS_INLINE bool locked_mutex_find(shm_heap *handle, shm_mutex *mutex,
                                            struct locked_mutex *locked)
{
    return locked_mutex_find_quickly(handle, mutex, locked) ||
           locked_mutex_find_slowly(handle, mutex, locked);
}

#endif

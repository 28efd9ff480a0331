/* The part of an mcache that users' mutexes need. It is all zero in a thread that has locked none.
 *
 * It does not list the mutexes that the thread holds. Each one's word leads to its log, which names
 * the thread. */
#ifndef SHM_CLIENT_CACHE_MUTEX_CACHE_H
#define SHM_CLIENT_CACHE_MUTEX_CACHE_H

#include "heap/mutex/mutex_log.h"
#include "os/word_map.h"

enum { IDLE_MUTEX_LOGS = 8 };

struct mutex_cache {
    uint64_t identity; /* the thread's, from its first lock on */
    uint32_t turn;     /* counts its acquisitions */
    uint32_t idle_count;
    uint32_t idle[IDLE_MUTEX_LOGS]; /* logs that it owns and that no mutex names */
    uint32_t allocating;            /* how many of its open transactions have allocated */
    /* These two only save time, and may be cleared. */
    struct word_map hints;       /* for enclosure_find */
    struct word_map new_objects; /* see has_allocated */
};

static inline void mutex_cache_flush(struct mutex_cache *mutexes, struct heap *heap)
{
    while (mutexes->idle_count > 0)
        mutex_log_free(heap, mutexes->idle[--mutexes->idle_count]);
    word_map_clear(&mutexes->hints);
    word_map_clear(&mutexes->new_objects);
}

#endif

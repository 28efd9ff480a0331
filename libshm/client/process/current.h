/* Finding the calling thread's mcache for a heap. Every call that writes to a heap begins here. */
#ifndef SHM_CLIENT_PROCESS_CURRENT_H
#define SHM_CLIENT_PROCESS_CURRENT_H

#include "client/process/thread.h"

/* The slow path of mcache_of. It makes the mcache at the thread's first call. */
struct mcache *thread_find_cache(shm_heap *handle);

/* This thread's mcache for a writable heap, or NULL with the error set. */
static inline struct mcache *mcache_of(shm_heap *handle)
{
    struct mcache *cache = thread_cache();
    return likely(handle && cache->fast.handle == handle) ? cache : thread_find_cache(handle);
}

#endif

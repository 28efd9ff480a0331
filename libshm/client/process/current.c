/* Finding the calling thread's mcache when it is not the one that the thread used last. */
#include "client/process/current.h"

#include "client/process/fork.h"

struct mcache *thread_find_cache(shm_heap *handle)
{
    if (!handle_can_write(handle))
        return NULL;
    struct thread_state *state = thread_own_state(handle);
    if (!state || !state->cache->heap) {
        if (!process_lock())
            return NULL;
        state = process_join(handle) == 0 ? thread_open_cache(handle) : NULL;
        process_unlock();
        if (!state)
            return NULL;
    }
    thread_set_cache(state->cache);
    return state->cache;
}

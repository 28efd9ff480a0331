/* A thread's state in each heap that it uses.
 *
 * Mapping an mcache and faulting its pages in takes longer than many threads live. So an exiting
 * thread leaves its state with the handle, as a spare for the next new thread. A spare has nothing
 * in the heap: neither a span, nor a budget, nor a slot. */
#include "client/process/thread.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "client/cache/budget.h"
#include "client/cache/lifecycle.h"
#include "client/diagnose/profile.h"
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/base/threads.h"
#include "heap/kinds.h"
#include "heap/reap.h"
#include "os/error.h"
#include "os/mem.h"

/* A spare keeps the private pages that its threads have touched, usually 100 to 300 KiB. */
enum { MOST_SPARES = 32 };

/* The mcache of a thread that has used no heap. It is all zero, so every fast path falls through to
 * its slow one. It is never written, so it takes no memory of its own. */
static struct mcache no_cache;

_Thread_local struct shm_inline_cache *shm_inline_cache_1 SHM_INLINE_TLS = &no_cache.fast;

static _Thread_local struct thread_state *own_states;

/* This key exists only so that its destructor runs when a thread exits. */
static pthread_key_t exit_key;

struct thread_state *thread_own_state(const shm_heap *handle)
{
    struct thread_state *state = own_states;
    while (state && state->handle != handle)
        state = state->next_in_thread;
    return state;
}

static void destroy(struct thread_state *state)
{
    if (thread_cache() == state->cache)
        thread_set_cache(&no_cache);
    mem_unmap(state->cache, sizeof *state->cache);
    free(state);
}

/* Gives back all that the thread has in its heap. */
static void close_state(struct thread_state *state)
{
    shm_heap *handle = state->handle;
    struct thread_state **at = &handle->threads;
    while (*at != state)
        at = &(*at)->next_in_heap;
    *at = state->next_in_heap;

    if (state->cache->heap)
        mcache_close(state->cache, MCACHE_ENDS);
    if (state->slot)
        thread_end(&handle->heap, state->slot);
    state->handle = NULL;
}

static void destroy_closed(void)
{
    for (struct thread_state **at = &own_states, *state; (state = *at);) {
        if (state->handle) {
            at = &state->next_in_thread;
        } else {
            *at = state->next_in_thread;
            destroy(state);
        }
    }
}

static void close_as_spare(struct thread_state *state)
{
    shm_heap *handle = state->handle;
    if (state->cache->heap)
        mcache_close(state->cache, MCACHE_BECOMES_SPARE);
    close_state(state);
    *state = (struct thread_state){.cache = state->cache, .next_in_heap = handle->spare_threads};
    handle->spare_threads = state;
    handle->spare_thread_count++;
}

/* Returns NULL if there is none. */
static struct thread_state *take_spare(shm_heap *handle)
{
    struct thread_state *state = handle->spare_threads;
    if (state) {
        handle->spare_threads = state->next_in_heap;
        handle->spare_thread_count--;
    }
    return state;
}

static void destroy_spares(shm_heap *handle)
{
    while (handle->spare_threads)
        destroy(take_spare(handle));
}

void thread_close_all(void)
{
    thread_set_cache(&no_cache);
    for (struct thread_state *state; (state = own_states);) {
        own_states = state->next_in_thread;
        if (state->handle && state->handle->spare_thread_count < MOST_SPARES) {
            close_as_spare(state);
            continue;
        }
        if (state->handle)
            close_state(state);
        destroy(state);
    }
}

bool threads_set_up(void (*on_thread_exit)(void *unused))
{
    return pthread_key_create(&exit_key, on_thread_exit) == 0;
}

void threads_detach(shm_heap *handle)
{
    while (handle->threads)
        close_state(handle->threads);
    destroy_closed();
    destroy_spares(handle);
}

void threads_forget_parent(shm_heap *handle)
{
    struct thread_state *own = thread_own_state(handle);
    /* After a fork with no handlers, the first call may come from a new thread. One of the states
     * is then still in use by the thread that forked, so they are only closed. */
    bool forked_here = own || syscall(SYS_gettid) == getpid();
    for (struct thread_state *state = handle->threads, *next; state; state = next) {
        next = state->next_in_heap;
        if (!forked_here) {
            if (state->depth > 0)
                handle->inherited = INHERITED_LOST;
            state->handle = NULL;
        } else if (state != own) {
            destroy(state);
        }
    }
    destroy_spares(handle);
    handle->threads = own;
    if (own) {
        own->next_in_heap = NULL;
        own->slot = 0;
    }
}

uint64_t thread_open_section(shm_heap *handle)
{
    const struct thread_state *state = thread_own_state(handle);
    return state && state->slot ? load_relaxed(&handle->heap.threads[state->slot].section) : 0;
}

void thread_wipe_cache(const shm_heap *handle)
{
    struct thread_state *state = thread_own_state(handle);
    if (state)
        memset(state->cache, 0, sizeof *state->cache);
}

/* Until the child has joined, the thread that forked is the only one on the handle's list. */
bool threads_have_section(const shm_heap *handle)
{
    return handle->threads && handle->threads->depth > 0;
}

void threads_inherit_section(shm_heap *handle, uint32_t slot)
{
    if (handle->threads)
        handle->threads->slot = slot;
}

static struct thread_state *allocate_state(void)
{
    struct thread_state *state = calloc(1, sizeof *state);
    if (state)
        state->cache = mem_private_wiped_on_fork(sizeof *state->cache);
    if (state && state->cache)
        return state;
    free(state);
    return NULL;
}

static struct thread_state *create(shm_heap *handle)
{
    struct thread_state *state = NULL;
    if (pthread_setspecific(exit_key, &own_states) == 0)
        state = handle->spare_threads ? take_spare(handle) : allocate_state();
    if (!state) {
        error_set(ENOMEM, "this process has no private memory left for a thread's cache");
        return NULL;
    }
    state->handle = handle;
    state->next_in_heap = handle->threads;
    handle->threads = state;
    state->next_in_thread = own_states;
    own_states = state;
    return state;
}

uint32_t thread_claim_slot(struct heap *heap, uint32_t client)
{
    uint32_t slot = thread_claim(heap, client);
    if (!slot) {
        clients_retire_dead(heap);
        reap_orphans(heap);
        slot = thread_claim(heap, client);
    }
    if (!slot)
        error_set(EUSERS, "the heap already serves its maximum of %d threads; let one exit first",
                  MAX_THREADS);
    return slot;
}

struct thread_state *thread_open_cache(shm_heap *handle)
{
    destroy_closed();
    struct thread_state *state = thread_own_state(handle);
    if (!state)
        state = create(handle);
    if (state && !state->slot)
        state->slot = thread_claim_slot(&handle->heap, handle->heap.client);
    if (!state || !state->slot)
        return NULL;
    mcache_open(state->cache, handle, state, state->slot);
    return state;
}

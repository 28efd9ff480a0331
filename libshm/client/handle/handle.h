/* A handle: this process's attachment to one heap. Nothing here is in shared memory. */
#ifndef SHM_CLIENT_HANDLE_HANDLE_H
#define SHM_CLIENT_HANDLE_HANDLE_H

#include <pthread.h>
#include <shm/shm.h>

#include "client/handle/holds.h"
#include "client/handle/link.h"
#include "heap/heap.h"
#include "os/lease.h"

enum profile_mode { PROFILE_OFF, PROFILE_CALLERS, PROFILE_STACKS };

/* The profiler's settings and its table of call sites. */
struct profiler {
    enum profile_mode mode;
    uint64_t interval; /* the mean that the user has fixed, or 0 */
    struct callers *callers;
    uint32_t caches_opened; /* under the process's lock */
};

/* What a parent makes ready for the child of a fork in progress. */
struct inheritance {
    struct lease lease; /* absent if the child must join by itself */
    uint32_t client;
    uint32_t thread; /* for the forking thread's open section, or 0 */
    uint32_t *hold_pages;
};

struct shm_heap {
    struct heap heap; /* first, for shm_ptr */
    struct link link;
    struct profiler profiler;
    unsigned debug;              /* DEBUG_ flags */
    _Atomic uint64_t offered_at; /* when the heap was last offered to a new broker */

    /* Under the process's lock. */
    struct shm_heap *next;
    struct thread_state *threads;
    struct lease lease; /* absent until this process has joined; then heap.client is its id */
    struct inheritance inheritance;

    pthread_mutex_t mutex; /* guards the rest */
    struct holds holds;
    struct shm_region *regions;
};

/* Makes this process a client of the heap, unless it is one. Under the process's lock. */
int handle_join(shm_heap *handle);

/* Claims a client slot for this process or for a child, with a lease that is kept but not yet
 * anchored. Returns the id, or 0 with the error set. */
uint32_t handle_claim_client(shm_heap *handle, struct lease *lease);

/* Makes this process the client `id`, once it has checked that the lease holds. On failure the
 * lease is ended and the slot is left to the reaper. */
int handle_become_client(shm_heap *handle, uint32_t id, struct lease *lease);

/* The `fetch_fd` of a handle's heap. It asks the broker for a descriptor, and then other clients.
 */
int handle_fetch_fd(struct heap *heap);

/* Each sets the error and returns false if the handle cannot be used so. */
bool handle_can_read(const shm_heap *handle);
bool handle_can_write(const shm_heap *handle);

#endif

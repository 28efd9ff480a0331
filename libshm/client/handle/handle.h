/* A handle: this process's attachment to one heap. Nothing here is in shared memory. */
#ifndef SHM_CLIENT_HANDLE_HANDLE_H
#define SHM_CLIENT_HANDLE_HANDLE_H

#include <pthread.h>
#include <shm/shm.h>

#include "client/handle/contact.h"
#include "client/handle/holds.h"
#include "heap/base/heap.h"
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

/* Whether a fork child has the holds and the open section that its parent had. */
enum inherited {
    INHERITED_WHOLE,  /* it has, or a fork with no handlers has yet to be noticed */
    INHERITED_HIDDEN, /* not yet, so the heap's objects are made to fault until it has joined */
    INHERITED_LOST,   /* it never will, because an object may have been collected */
};

struct shm_heap {
    struct heap heap; /* first, for shm_ptr */
    struct contact contact;
    struct profiler profiler;
    unsigned debug;                   /* DEBUG_ flags */
    int request_patience_ms;          /* how long a collection or a trim may make no progress */
    _Atomic uint64_t offered_at;      /* when the heap was last offered to a new broker */
    _Atomic uint64_t abandoned_epoch; /* gc.awaited_epoch when a wait for memory last gave up */

    /* Under the process's lock. */
    struct shm_heap *next;
    struct thread_state *threads;
    struct thread_state *spare_threads; /* those of exited threads, for new ones to reuse */
    uint32_t spare_thread_count;
    uint32_t reap_cursor; /* see reap_some_dead */
    struct lease lease;   /* absent until this process has joined; then heap.client is its id */
    struct inheritance inheritance;
    _Atomic enum inherited inherited; /* read without the lock */

    pthread_mutex_t mutex; /* guards the rest */
    struct holds holds;
    struct quick_holds *quick_holds;
    struct shm_region *regions;
};

/* Each sets the error and returns false if the handle cannot be used so. A call that writes must
 * also join, which mcache_of does. */
bool handle_exists(const shm_heap *handle);
bool handle_can_read(const shm_heap *handle);
bool handle_can_write(const shm_heap *handle);

#endif

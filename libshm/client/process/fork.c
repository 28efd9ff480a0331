/* The process-wide state, and the fork handlers. inherit.h says what a child is given.
 *
 * A fork that runs no handlers is noticed because the kernel wipes the mcaches and `wiped`. Where
 * the kernel does not wipe, as under qemu-user and gVisor, the child's handler does it, and a fork
 * with no handlers goes unnoticed. */
#include "client/process/fork.h"

#include <errno.h>
#include <stdlib.h>

#include "client/diagnose/callers.h"
#include "client/diagnose/debug.h"
#include "client/handle/quick_holds.h"
#include "client/process/inherit.h"
#include "client/process/spare_fds.h"
#include "client/process/thread.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "os/mem.h"

/* All zero in a fork child, which for the mutex means unlocked. */
static struct {
    pthread_mutex_t lock;
    bool is_current;
    bool is_forking;
} * wiped;

shm_heap *process_handles;

/* Cancellation is disabled while a thread holds the lock. This is the state to restore afterwards.
 */
static _Thread_local int cancel_state;

static void forget_parent(void)
{
    for (shm_heap *handle = process_handles; handle; handle = handle->next) {
        lease_forget(&handle->lease);
        handle->heap.client = 0;
        pthread_mutex_init(&handle->mutex, NULL);
        threads_forget_parent(handle);
        if (!quick_holds_forget_parent(handle))
            handle->inherited = INHERITED_LOST;
        debug_lift_all(handle);
    }
    wiped->is_current = true;
}

static void lock(void)
{
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_mutex_lock(&wiped->lock);
    if (!wiped->is_current)
        forget_parent();
}

void process_unlock(void)
{
    pthread_mutex_unlock(&wiped->lock);
    pthread_setcancelstate(cancel_state, NULL);
}

void process_update_spares(void)
{
    const shm_heap *handle = process_handles;
    while (handle && !handle->heap.writable)
        handle = handle->next;
    if (handle)
        spare_fds_take();
    else
        spare_fds_release();
}

int process_join(shm_heap *handle)
{
    if (handle->lease.mapping)
        return 0;
    spare_fds_release();
    int result = inherit_join(handle);
    process_update_spares();
    return result;
}

static void before_fork(void)
{
    int saved = errno;
    lock();
    spare_fds_release_if_needed();
    for (shm_heap *handle = process_handles; handle; handle = handle->next) {
        pthread_mutex_lock(&handle->mutex);
        inherit_prepare(handle);
    }
    stdio_guards_block();
    wiped->is_forking = true;
    errno = saved;
}

static void after_fork_in_parent(void)
{
    int saved = errno;
    wiped->is_forking = false;
    stdio_guards_unblock();
    for (shm_heap *handle = process_handles; handle; handle = handle->next) {
        inherit_finish_in_parent(handle);
        pthread_mutex_unlock(&handle->mutex);
    }
    process_update_spares();
    process_unlock();
    errno = saved;
}

/* Zeroes all that comes from mem_private_wiped_on_fork and is used again in the child. */
static void wipe_by_hand(void)
{
    wiped->is_forking = wiped->is_current = false;
    pthread_mutex_init(&wiped->lock, NULL);
    for (shm_heap *handle = process_handles; handle; handle = handle->next) {
        thread_wipe_cache(handle);
        callers_wipe(handle->profiler.callers);
    }
}

/* ThreadSanitizer sees neither the kernel's wipe nor a mutex's being made anew as an unlock. */
static void unlock_for_sanitizer(void)
{
#ifdef SHM_UNDER_TSAN
    for (shm_heap *handle = process_handles; handle; handle = handle->next)
        pthread_mutex_unlock(&handle->mutex);
    pthread_mutex_unlock(&wiped->lock);
#endif
}

static void after_fork_in_child(void)
{
    int saved = errno;
    unlock_for_sanitizer();
    stdio_guards_unblock();
    if (wiped->is_forking)
        wipe_by_hand();
    pthread_setcancelstate(cancel_state, NULL); /* as the parent's unlock does */
    lock();
    for (shm_heap *handle = process_handles; handle; handle = handle->next)
        inherit_finish_in_child(handle);
    process_update_spares();
    process_unlock();
    errno = saved;
}

static void on_thread_exit(void *unused)
{
    (void)unused;
    lock();
    thread_close_all();
    process_unlock();
}

static void set_up(void)
{
    /* Our handlers call malloc. An allocator such as jemalloc registers handlers of its own when it
     * is first used, and they must be older than ours. */
    void *volatile first_use = malloc(1);
    free(first_use);

    wiped = mem_private_wiped_on_fork(sizeof *wiped);
    if (wiped && (!threads_set_up(on_thread_exit) ||
                  pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child) != 0))
        wiped = NULL;
}

/* Handlers that were registered last run first before a fork. The program's must run before ours,
 * because its threads may call us while they hold its locks. So ours are registered when the
 * library is loaded. The priority puts that before the program's constructors in a static link. */
__attribute__((constructor(102))) static void set_up_once(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    int saved = errno;
    pthread_once(&once, set_up);
    errno = saved;
}

bool process_lock(void)
{
    set_up_once();
    if (!wiped) {
        error_set(ENOMEM, "libshm cannot be set up: it needs a page of private memory, a "
                          "thread-specific key and fork handlers");
        return false;
    }
    lock();
    return true;
}

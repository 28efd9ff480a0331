/* The process-wide state, and what fork does to it.
 *
 * A fork child is a new client. Its parent claims the slot, takes the lease and copies the holds
 * before the fork, so the child needs no rights of its own, and its holds are in force even if the
 * parent exits at once. If the fork fails, the lease ends and the slot is reaped.
 *
 * A fork that runs no handlers is noticed because the kernel wipes the mcaches and `wiped`. That
 * child joins at its first call. */
#include "client/process/fork.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "client/cache/debug.h"
#include "client/process/thread.h"
#include "heap/clients.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "os/lease.h"
#include "os/mem.h"

/* All zero in a fork child, which for the mutex means unlocked. */
static struct {
    pthread_mutex_t lock;
    bool is_current;
} * wiped;

shm_heap *process_handles;

/* Cancellation is disabled while a thread holds the lock. This is the state to restore
 * afterwards. */
static _Thread_local int cancel_state;

static void forget_parent(void)
{
    for (shm_heap *handle = process_handles; handle; handle = handle->next) {
        lease_forget(&handle->lease);
        handle->heap.client = 0;
        pthread_mutex_init(&handle->mutex, NULL);
        threads_forget_parent(handle);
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

/* Copies the holds and the forking thread's open section to the child. The copying runs the write
 * barrier, which needs a section too, so the child's thread slot serves for both. */
static bool copy_references(shm_heap *handle, struct inheritance *child)
{
    struct heap *heap = &handle->heap;
    uint64_t section = thread_open_section(handle);
    if (!section && handle->holds.page_count == 0)
        return true;
    uint32_t thread = thread_claim(heap, child->client);
    if (!thread)
        return false;

    atomic_store(&heap->threads[thread].section,
                 section ? section : atomic_load(&heap->header->gc.epoch));
    /* The broker's scan for open sections may already have passed the copy, and may reach the
     * original only after the parent has closed it. Advancing the epoch makes it scan again. */
    atomic_fetch_add(&heap->header->gc.epoch, 1);
    bool copied = holds_copy_for(&handle->holds, heap, child->client, &child->hold_pages);
    if (section)
        child->thread = thread;
    else
        thread_leave(heap, thread);
    return copied;
}

static struct inheritance prepare_inheritance(shm_heap *handle)
{
    struct inheritance child = {0};
    if (!handle->heap.writable || handle_join(handle) != 0)
        return child;
    child.client = handle_claim_client(handle, &child.lease);
    if (child.client && copy_references(handle, &child))
        return child;
    lease_end(&child.lease);
    return (struct inheritance){0};
}

static void before_fork(void)
{
    int saved = errno;
    lock();
    for (shm_heap *handle = process_handles; handle; handle = handle->next) {
        pthread_mutex_lock(&handle->mutex);
        handle->inheritance = prepare_inheritance(handle);
    }
    stdio_guards_block();
    errno = saved;
}

static void after_fork_in_parent(void)
{
    int saved = errno;
    stdio_guards_unblock();
    for (shm_heap *handle = process_handles; handle; handle = handle->next) {
        lease_end(&handle->inheritance.lease);
        free(handle->inheritance.hold_pages);
        pthread_mutex_unlock(&handle->mutex);
    }
    process_unlock();
    errno = saved;
}

static void inherit(shm_heap *handle)
{
    struct inheritance *inheritance = &handle->inheritance;
    if (inheritance->client &&
        handle_become_client(handle, inheritance->client, &inheritance->lease) == 0) {
        client_describe(&handle->heap, inheritance->client);
        holds_move_to(&handle->holds, inheritance->hold_pages);
        thread_inherit_slot(handle, inheritance->thread);
    }
    free(inheritance->hold_pages);
}

static void after_fork_in_child(void)
{
    int saved = errno;
    stdio_guards_unblock();
#ifdef SHM_UNDER_TSAN /* which does not see the wipe */
    pthread_mutex_init(&wiped->lock, NULL);
#endif
    pthread_setcancelstate(cancel_state, NULL); /* as the parent's unlock does */
    lock();
    for (shm_heap *handle = process_handles; handle; handle = handle->next)
        inherit(handle);
    process_unlock();
    errno = saved;
}

static void on_thread_exit(void *unused)
{
    (void)unused;
    lock();
    thread_retire_all();
    process_unlock();
}

static void set_up(void)
{
    wiped = mem_private_wiped_on_fork(sizeof *wiped);
    if (wiped && (!threads_set_up(on_thread_exit) ||
                  pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child) != 0))
        wiped = NULL;
}

bool process_lock(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, set_up);
    if (!wiped) {
        error_set(ENOMEM, "libshm cannot be set up: it needs a page of MADV_WIPEONFORK memory "
                          "(Linux 4.14), a thread-specific key and fork handlers");
        return false;
    }
    lock();
    return true;
}

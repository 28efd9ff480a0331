/* Taking and dropping a hold, in the thread's own page of them where that can be done. */
#ifndef SHM_CLIENT_HANDLE_THREAD_HOLDS_H
#define SHM_CLIENT_HANDLE_THREAD_HOLDS_H

#include "client/handle/handle.h"
#include "client/handle/quick_holds.h"
#include "heap/reach/barrier.h"

/* The only thread of a process need not lock its page. Not every C library says whether it is. */
#if __has_include(<sys/single_threaded.h>)
#include <sys/single_threaded.h>
#define is_only_thread() __libc_single_threaded
#else
#define is_only_thread() false
#endif

struct thread_holds {
    struct quick_holds *quick; /* or NULL */
    uint32_t slow_count;       /* of the holds that it has taken without that page */
};

/* Holds an object that is in one of the thread's hazards, and that is new or has been through the
 * write barrier. 0, or -1 with the error set. */
static inline int thread_holds_add(struct thread_holds *holds, shm_heap *handle, uint32_t thread,
                                   shm_ref ref)
{
    struct quick_holds *quick = holds->quick;
    if (likely(quick && quick_holds_have_room(quick, ref) &&
               (is_only_thread() || quick_holds_try_lock(quick)))) {
        quick_holds_fill(quick, ref, gc_state(&handle->heap));
        quick_holds_unlock(quick);
        return 0;
    }
    if (!quick && ++holds->slow_count % HOLDS_BEFORE_QUICK == 0)
        holds->quick = quick_holds_open(handle, thread);
    return quick_holds_add_slowly(handle, holds->quick, ref);
}

/* As shm_release. It overwrites the thread's first hazard. */
static inline int thread_holds_drop(struct thread_holds *holds, shm_heap *handle,
                                    struct thread *slot, shm_ref ref)
{
    struct quick_holds *quick = holds->quick;
    struct heap *heap = &handle->heap;
    bool dropped = false;
    if (likely(quick && quick_holds_have(quick, ref))) {
        /* No fence lies between emptying the cell and gc_note_drop. So a cycle may claim the drop
         * that this thread sees, and still find the cell full. It then finds this hazard too, which
         * makes it note a drop itself. Without the lock's fence it could miss the hazard too, but
         * only if these stores were still under way after the system calls that begin a cycle. The
         * object would then wait for the next drop. */
        hazard_set_unfenced(slot, ref);
        if (likely(is_only_thread() || quick_holds_try_lock(quick))) {
            dropped = quick_holds_have(quick, ref);
            if (likely(dropped)) {
                quick->gc_state = gc_state(heap);
                quick_holds_empty(quick, ref);
                gc_note_drop(heap);
            }
            quick_holds_unlock(quick);
        }
        hazard_clear(slot);
    }
    return likely(dropped) ? 0 : quick_holds_drop_slowly(handle, quick, ref);
}

/* Moves the thread's quick holds to the handle's table, and gives up their page. */
static inline void thread_holds_flush(struct thread_holds *holds, shm_heap *handle)
{
    if (holds->quick)
        quick_holds_close(handle, holds->quick);
    *holds = (struct thread_holds){0};
}

#endif

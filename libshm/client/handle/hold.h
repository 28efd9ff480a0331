/* Taking and dropping a hold, in the thread's own page of them where that can be done. */
#ifndef SHM_CLIENT_HANDLE_HOLD_H
#define SHM_CLIENT_HANDLE_HOLD_H

#include "client/handle/mcache.h"
#include "client/handle/quick_holds.h"
#include "heap/reach/barrier.h"

/* The only thread of a process need not lock its page. Not every C library says whether it is. */
#if __has_include(<sys/single_threaded.h>)
#include <sys/single_threaded.h>
#define is_only_thread() __libc_single_threaded
#else
#define is_only_thread() false
#endif

/* Holds an object that is in one of the thread's hazards, and that is new or has been through the
 * write barrier. 0, or -1 with the error set. */
static inline int mcache_hold(struct mcache *cache, shm_ref ref)
{
    struct quick_holds *quick = cache->quick_holds;
    if (likely(quick && quick_holds_have_room(quick, ref) &&
               (is_only_thread() || quick_holds_try_lock(quick)))) {
        quick_holds_fill(quick, ref, gc_state(cache->heap));
        quick_holds_unlock(quick);
        return 0;
    }
    if (!quick && ++cache->slow_holds % HOLDS_BEFORE_QUICK == 0)
        cache->quick_holds = quick_holds_open(mcache_handle(cache), cache->thread);
    return quick_holds_add_slowly(mcache_handle(cache), cache->quick_holds, ref);
}

/* As shm_release. It overwrites the thread's first hazard. */
static inline int mcache_drop_hold(struct mcache *cache, shm_ref ref)
{
    struct quick_holds *quick = cache->quick_holds;
    struct thread *slot = cache->slot;
    struct heap *heap = cache->heap;
    bool dropped = false;
    if (likely(quick && quick_holds_have(quick, ref))) {
        /* No fence lies between emptying the cell and gc_note_drop. So a cycle may claim the drop
         * that this thread sees, and still find the cell full. It then finds this hazard too, which
         * makes it note a drop itself. Without the lock's fence it could miss the hazard too, but
         * only if these stores were still under way after the system calls that begin a cycle. The
         * object would then wait for the next drop. */
        store_release(&slot->hazards[0], ref);
        if (likely(is_only_thread() || quick_holds_try_lock(quick))) {
            dropped = quick_holds_have(quick, ref);
            if (likely(dropped)) {
                quick->gc_state = gc_state(heap);
                quick_holds_empty(quick, ref);
                gc_note_drop(heap);
            }
            quick_holds_unlock(quick);
        }
        store_release(&slot->hazards[0], 0);
    }
    return likely(dropped) ? 0 : quick_holds_drop_slowly(mcache_handle(cache), ref);
}

#endif

/* libshm: locks that repair what they guard.
 *
 * From lock to unlock, the holder of a mutex is in a transaction. It saves bytes before it changes
 * them, and allocates and frees through the mutex. If it dies, the next thread to lock the mutex
 * finds everything as it was at the last unlock:
 *
 *     shm_mutex_lock(heap, &list->mutex, -1);
 *     shm_ref node = shm_tx_alloc(heap, &list->mutex, sizeof(struct node));
 *     ((struct node *)shm_ptr(heap, node))->next = list->head;
 *     shm_tx_save(heap, &list->mutex, &list->head, sizeof list->head);
 *     list->head = node;
 *     shm_mutex_unlock(heap, &list->mutex);
 *
 * The holder. A mutex belongs to a thread and its handle. The thread's exit, exec and shm_detach
 * count as its death. A fork child holds none of its parent's mutexes. A stopped holder is alive.
 * A thread may hold any number of mutexes, and unlock them in any order. Each has a transaction of
 * its own, so guard any one byte by one mutex. No call needs the broker.
 *
 * The undo. It is done by the next thread that locks the mutex. So hold the mutex to read what it
 * guards, and lock it once more before you take that apart. If a dead holder's mutex is freed
 * instead, its saved bytes are dropped and the objects that it allocated are freed.
 *
 * Errors and timeouts are as in <shm/shm.h>. */
#ifndef SHM_SYNC_H
#define SHM_SYNC_H

#include <shm/shm.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/* Each of these lies in a live object of any lifetime, aligned to 8. All zero is ready to use, and
 * nothing needs destroying. Neither may be copied or moved while it is in use. */
typedef struct shm_mutex {
    uint64_t opaque;
} shm_mutex;

typedef struct shm_cond {
    uint64_t opaque;
} shm_cond;

/* ---- Mutexes ---- */

/* Returns 0, or 1 if the last holder died with the mutex. Its transaction has then been undone, or
 * completed if it had got as far as committing. It works in a full heap. ETIMEDOUT. EDEADLK if this
 * thread holds the mutex. EINVAL if it is outside the heap, or was never zeroed. EIDRM if its dead
 * holder had committed the freeing of the object that it lies in. */
int shm_mutex_lock(shm_heap *heap, shm_mutex *mutex, int timeout);

/* Commits the transaction and unlocks. This and the calls below fail with EPERM unless this thread
 * holds the mutex. */
int shm_mutex_unlock(shm_heap *heap, shm_mutex *mutex);

/* ---- Transactions ----
 *
 * A transaction's log takes 16 bytes for each call, plus the bytes that are saved. Its first 64 KiB
 * may exceed the heap's limit, so that a full heap can be emptied. Beyond that, a call may fail
 * with ENOMEM. A call that fails changes nothing, and the thread still holds the mutex. */

/* Call it before changing these bytes. They are put back if the holder dies or aborts. They must
 * lie within one live object, which must not be freed before the unlock except by shm_tx_free with
 * this mutex. EINVAL otherwise, for a channel or a map, for reference words, and for an object that
 * this thread has allocated under another mutex and not yet committed. The range may include this
 * mutex, but no other. */
int shm_tx_save(shm_heap *heap, shm_mutex *mutex, void *address, size_t size);

/* As shm_alloc, but the object is freed if the holder dies or aborts. So its bytes need no saving.
 * Until the unlock, only shm_tx_free can free it: shm_free and shm_realloc fail with EINVAL. */
shm_ref shm_tx_alloc(shm_heap *heap, shm_mutex *mutex, size_t size);

/* Frees a manual object at the commit, and only then. It may be the object that the mutex lies in.
 * 0 does nothing. EINVAL for what shm_free refuses, for an object that a transaction is already
 * going to free, and for one that this thread has allocated under another mutex and not yet
 * committed. */
int shm_tx_free(shm_heap *heap, shm_mutex *mutex, shm_ref ref);

/* Undoes the transaction and unlocks. */
int shm_tx_abort(shm_heap *heap, shm_mutex *mutex);

/* ---- Condition variables ---- */

/* Commits, unlocks and sleeps until it is signalled. It then locks the mutex again, however long
 * that takes, and returns as shm_mutex_lock does. With ETIMEDOUT too, it holds the mutex. It may
 * wake for no reason, so call it in a loop. */
int shm_cond_wait(shm_heap *heap, shm_cond *cond, shm_mutex *mutex, int timeout);

/* These wake at least one waiter, and all of them. If a waiter is killed or stopped as it wakes,
 * the others wake within 50 ms. Signal before you unlock, or a kill may fall between the two. The
 * cond may be freed once all of its waiters have been signalled, though they have yet to return. */
int shm_cond_signal(shm_heap *heap, shm_cond *cond);
int shm_cond_broadcast(shm_heap *heap, shm_cond *cond);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif

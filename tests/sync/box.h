/* The smallest structure that a mutex can guard, and ways for its holder to die. */
#ifndef TESTS_SYNC_BOX_H
#define TESTS_SYNC_BOX_H

#include "tests/support/objects.h"

#include <shm/sync.h>

struct box {
    uint64_t before;
    shm_mutex mutex;
    shm_cond cond;
    uint64_t value;
    shm_ref ref;
};

static inline struct box *box_new(shm_heap *handle)
{
    return shm_ptr(handle, require_ref(shm_calloc(handle, 1, sizeof(struct box))));
}

static inline void box_lock(shm_heap *handle, struct box *box)
{
    require_ok(shm_mutex_lock(handle, &box->mutex, PATIENCE_MS));
}

static inline void box_unlock(shm_heap *handle, struct box *box)
{
    require_ok(shm_mutex_unlock(handle, &box->mutex));
}

/* The caller holds the mutex. */
static inline void box_set(shm_heap *handle, struct box *box, uint64_t value)
{
    require_ok(shm_tx_save(handle, &box->mutex, &box->value, sizeof box->value));
    box->value = value;
}

/* Takes the mutex from a dead holder, without waiting, and finds this value. */
static inline void box_require_undone(shm_heap *handle, struct box *box, uint64_t value)
{
    require_eq(shm_mutex_lock(handle, &box->mutex, 0), 1);
    require_eq(box->value, value);
    box_unlock(handle, box);
}

static inline void box_require_held(shm_heap *handle, struct box *box)
{
    require_error(shm_mutex_lock(handle, &box->mutex, 0), -1, ETIMEDOUT);
}

/* Runs the block that follows in a fork child, which is killed at the end of it. */
#define IN_DYING_CHILD()                                                                           \
    for (pid_t child_ = fork_child();                                                              \
         child_ == 0 ||                                                                            \
         (require_msg(child_wait(child_) == KILLED_BY(SIGKILL), "the child was not killed"), 0);   \
         (void)raise(SIGKILL))

/* Starts a child that sets the value and keeps the mutex. */
static inline pid_t box_start_holder(shm_heap *handle, struct box *box, uint64_t value)
{
    struct pipe_box ready = mailbox_new();
    pid_t holder;
    IN_CHILD (holder) {
        box_lock(handle, box);
        box_set(handle, box, value);
        mailbox_send(ready, 0);
        sleep_until_killed();
    }
    mailbox_receive(ready);
    mailbox_close(ready);
    return holder;
}

/* Once every log has been reaped, only these many objects are left, and no orphan. */
static inline void require_only_objects(shm_heap *handle, uint64_t count)
{
    require_ok(shm_trim(handle));
    require_eq(stats_of(handle).live_objects, count);
    require_eq(shmstat_number("damage_reports"), 0);
    run_ok("shmstat --check --strict");
}

#endif

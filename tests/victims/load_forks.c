/* Children of fork and of _Fork, which must have their parent's holds. */
#include "tests/victims/load.h"

enum { MOST_OPERATIONS = 40 };

static void hold_and_exit(void *parcel)
{
    require_ok(shm_hold(heap, *(shm_ref *)parcel));
}

/* The thread's exit moves its hold to the handle's table, and the fork moves the first one. */
static void double_hold(shm_ref parcel)
{
    shm_collect(heap);
    thread_join(thread_start(hold_and_exit, &parcel));
    pid_t child = victim_fork(fork);
    if (child == 0)
        _exit(0);
    victim_join(child);
}

__attribute__((noreturn)) static void work_as_child(shm_ref parcel, uint64_t tag)
{
    meanwhile(MOST_OPERATIONS);
    require_eq(parcel_check(parcel), tag);
    require_ok(shm_release(heap, parcel));
    _exit(0);
}

static void fork_with_handlers(shm_ref parcel, uint64_t tag)
{
    pid_t child = victim_fork(fork);
    if (child == 0)
        work_as_child(parcel, tag);
    require_ok(shm_release(heap, parcel));
    victim_join(child);
}

/* The parent releases nothing meanwhile, so the child may be refused only if the parent has died.
 */
static void fork_raw(shm_ref parcel, uint64_t tag)
{
    pid_t parent = getpid(), child = victim_fork(_Fork);
    if (child == 0) {
        usleep((useconds_t)below(20000));
        if (WORKED_UNLESS(ESTALE, shm_flush(heap) == 0))
            work_as_child(parcel, tag);
        if (errno == ESTALE)
            WAIT_UNTIL_WITHIN(PATIENCE_MS / 2, getppid() != parent);
        _exit(0);
    }
    bool doubles = one_in(2);
    if (doubles)
        double_hold(parcel);
    victim_join(child);
    require(!doubles || shm_release(heap, parcel) == 0);
    require_ok(shm_release(heap, parcel));
}

static void operate(void)
{
    uint64_t tag = random_next(&choices);
    shm_ref parcel = parcel_new(tag);
    if (parcel)
        (is_outermost() && one_in(3) ? fork_raw : fork_with_handlers)(parcel, tag);
}

FEATURE("forks", 2, NULL, operate, NULL)

/* A dead holder's log names a slot that has since passed to another transaction's object.
 *
 * No broker runs, so a log is reaped only when a test says so. The reaper has a mapping of its own.
 */
#include "client/handle/handle.h"
#include "heap/base/clients.h"
#include "heap/mutex/mutex_audit.h"
#include "heap/reap.h"
#include "tests/sync/box.h"
#include "tests/sync/fault.h"

static const size_t sizes[] = {sizeof(struct box) + 64, 100 * KIB};

static shm_heap *heap;
static struct heap *reaper;
static struct box *dead, *live;
static shm_ref object;
static size_t size;

static void (*after_vouching)(void); /* runs once */

/* A process dies once it has finished with this many entries, before it lowers the top again. */
static int entries_to_live = -1;

__typeof__(mutex_cursor_next) __real_mutex_cursor_next, __wrap_mutex_cursor_next;
__typeof__(mutex_audit_vouch) __real_mutex_audit_vouch, __wrap_mutex_audit_vouch;

struct mutex_entry *__wrap_mutex_cursor_next(struct mutex_cursor *cursor, uint64_t *what)
{
    static uint64_t last_top;
    if (entries_to_live >= 0 && entries_to_live-- == 0) {
        cursor->log->top = last_top ? last_top : cursor->top;
        (void)raise(SIGKILL);
    }
    last_top = entries_to_live >= 0 ? cursor->top : 0;
    return __real_mutex_cursor_next(cursor, what);
}

void __wrap_mutex_audit_vouch(struct mutex_audit *audit, struct heap *auditor, uint64_t identity)
{
    __real_mutex_audit_vouch(audit, auditor, identity);
    if (after_vouching)
        after_vouching();
    after_vouching = NULL;
}

static void begin(void)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    heap = heap_attach(NULL, 0);
    reaper = &heap_attach(NULL, 0)->heap;
    shmd_kill(keeper);
    dead = box_new(heap);
    live = box_new(heap);
}

static void reap(void)
{
    clients_retire_dead(reaper);
    require(reap_orphans(reaper));
}

static void drop_mutex_and_reap(void)
{
    dead->mutex = (shm_mutex){0};
    reap();
}

static void lock_again(void)
{
    box_require_undone(heap, dead, 0);
}

static void (*const recoveries[])(void) = {drop_mutex_and_reap, lock_again};

static uint8_t slot_byte(void)
{
    struct object found;
    return object_find(&heap->heap, object, &found) == SHM_LIFETIME_NONE ? SLOT_FREE : found.state;
}

static void require_plain_and_free(void)
{
    require_eq(slot_byte() & ~SLOT_SAMPLED, SLOT_MANUAL);
    require_ok(shm_free(heap, object));
}

/* ---- A free that is undone ---- */

static void leave_a_pending_free(void)
{
    object = require_ref(shm_alloc(heap, size));
    IN_DYING_CHILD () {
        box_lock(heap, dead);
        require_ok(shm_tx_free(heap, &dead->mutex, object));
    }
}

static void replace_object(void)
{
    require_ok(shm_free(heap, object));
    require_eq(shm_alloc(heap, size), object);
}

static void free_successor(void)
{
    replace_object();
    box_lock(heap, live);
    require_ok(shm_tx_free(heap, &live->mutex, object));
}

static void require_freed_by_commit(void)
{
    require(is_live(heap, object));
    box_unlock(heap, live);
    require(!is_live(heap, object));
}

START_TEST(a_dead_holders_own_mark_is_cleared)
{
    begin();
    for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++) {
        size = sizes[i / 2];
        leave_a_pending_free();
        recoveries[i % 2]();
        require_eq(slot_byte(), SLOT_MANUAL);
    }
}
END_TEST

START_TEST(a_stale_free_does_not_cancel_a_live_one)
{
    begin();
    for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++) {
        size = sizes[i / 2];
        leave_a_pending_free();
        free_successor();
        recoveries[i % 2]();
        require_freed_by_commit();
    }
}
END_TEST

START_TEST(a_stale_free_spares_a_new_object_and_one_that_has_the_mutex)
{
    begin();
    size = sizes[0];
    leave_a_pending_free();
    require_ok(shm_free(heap, object));
    box_lock(heap, live);
    require_eq(shm_tx_alloc(heap, &live->mutex, size), object);
    require_ok(shm_tx_free(heap, &live->mutex, object));
    drop_mutex_and_reap();
    require_freed_by_commit();

    leave_a_pending_free();
    replace_object();
    live = memset(shm_ptr(heap, object), 0, sizeof *live);
    box_lock(heap, live);
    require_ok(shm_tx_free(heap, &live->mutex, object));
    drop_mutex_and_reap();
    require_freed_by_commit();
}
END_TEST

/* The second holder dies before its commit or in it, and its own mutex may be gone too. */
START_TEST(a_stale_free_leaves_another_dead_holders_to_end_as_it_should)
{
    begin();
    size = sizes[0];
    for (int i = 0; i < 4; i++) {
        bool commits = i & 1, is_dropped = i & 2;
        leave_a_pending_free();
        replace_object();
        IN_DYING_CHILD () {
            box_lock(heap, live);
            require_ok(shm_tx_free(heap, &live->mutex, object));
            entries_to_live = 0;
            if (commits)
                box_unlock(heap, live);
        }
        if (is_dropped)
            live->mutex = (shm_mutex){0};
        drop_mutex_and_reap();
        if (!is_dropped)
            box_require_undone(heap, live, 0);
        if (commits)
            require(!is_live(heap, object));
        else
            require_plain_and_free();
    }
}
END_TEST

static void before_reapers_write(void (*action)(void))
{
    struct object found;
    require_eq(object_find(reaper, object, &found), SHM_LIFETIME_MANUAL);
    before_write_to(found.slot, action);
}

static void free_successor_before_unmarking(void)
{
    before_reapers_write(free_successor);
}

static void overtake_an_audit_that_has_read_the_logs(void)
{
    for (int is_last_moment = 0; is_last_moment < 2; is_last_moment++) {
        leave_a_pending_free();
        after_vouching = is_last_moment ? free_successor_before_unmarking : free_successor;
        drop_mutex_and_reap();
        require_freed_by_commit();
    }
}

START_TEST(a_reaper_that_is_overtaken_does_not_cancel_a_live_free)
{
    begin();
    size = sizes[0];
    leave_a_pending_free();
    before_reapers_write(free_successor);
    drop_mutex_and_reap();
    require_freed_by_commit();
    overtake_an_audit_that_has_read_the_logs();
}
END_TEST

/* The profiler gives every object the bit that the reaper looks for. */
START_TEST(nor_does_it_cancel_the_free_of_a_sampled_object)
{
    setenv("SHM_PROFILE_INTERVAL", "1", 1);
    begin();
    size = sizes[0];
    overtake_an_audit_that_has_read_the_logs();
}
END_TEST

/* ---- An allocation that is committed ---- */

/* The holder has cleared its new object's mark, and dies with the entry still in its log. */
static void leave_a_settled_allocation(void)
{
    IN_DYING_CHILD () {
        box_lock(heap, dead);
        dead->ref = require_ref(shm_tx_alloc(heap, &dead->mutex, size));
        require_ok(shm_flush(heap));
        entries_to_live = 1;
        box_unlock(heap, dead);
    }
    object = dead->ref;
    require_plain_and_free();
}

START_TEST(a_repeated_commit_spares_the_slots_next_new_object)
{
    begin();
    size = sizes[1];
    for (size_t i = 0; i < 4; i++) {
        bool is_freed = i & 2;
        require_ok(shm_flush(heap));
        leave_a_settled_allocation();
        box_lock(heap, live);
        require_eq(shm_tx_alloc(heap, &live->mutex, size), object);
        if (is_freed)
            require_ok(shm_tx_free(heap, &live->mutex, object));
        recoveries[i % 2]();
        require(is_live(heap, object));
        require_ok((is_freed ? shm_mutex_unlock : shm_tx_abort)(heap, &live->mutex));
        require(!is_live(heap, object));
    }
}
END_TEST

START_TEST(a_dead_holders_commit_keeps_and_frees_its_own_new_objects)
{
    begin();
    for (size_t i = 0; i < COUNT_OF(recoveries); i++) {
        IN_DYING_CHILD () {
            box_lock(heap, dead);
            dead->ref = require_ref(shm_tx_alloc(heap, &dead->mutex, 64));
            dead->before = require_ref(shm_tx_alloc(heap, &dead->mutex, 64));
            require_ok(shm_tx_free(heap, &dead->mutex, dead->before));
            entries_to_live = 0;
            box_unlock(heap, dead);
        }
        recoveries[i]();
        require(!is_live(heap, dead->before));
        object = dead->ref;
        require_plain_and_free();
    }
}
END_TEST

/* ---- Reading a live holder's log ---- */

static struct mutex_log *live_log(void)
{
    return mutex_record(&heap->heap, mutex_word_log(live->mutex.opaque));
}

static uint64_t earlier_top;

/* The first visit does what shm_tx_save does when it finds no room for the rest of its bytes. */
static void rewind_and_count(const struct mutex_entry *entry, uint64_t what, void *visits)
{
    (void)entry;
    if (live_log()->top != earlier_top)
        mutex_log_rewind(&heap->heap, live_log(), earlier_top);
    *(int *)visits += mutex_what_offset(what) == object;
}

START_TEST(a_failed_save_hides_no_older_entry_from_a_reader)
{
    heap = heap_start("64M");
    live = box_new(heap);
    object = stamped_new(heap, 64, 1);
    void *bytes = shm_ptr(heap, require_ref(shm_alloc(heap, 20 * KIB)));
    box_lock(heap, live);
    require_ok(shm_tx_save(heap, &live->mutex, shm_ptr(heap, object), 8));
    earlier_top = live_log()->top;
    require_ok(shm_tx_save(heap, &live->mutex, bytes, 20 * KIB));
    int visits = 0;
    mutex_log_each(&heap->heap, mutex_word_log(live->mutex.opaque), MUTEX_USES_COLLECTED,
                   rewind_and_count, &visits);
    require_le(1, visits);
}
END_TEST

int main(void)
{
    return RUN_TESTS("marks of transactions", a_dead_holders_own_mark_is_cleared,
                     a_stale_free_does_not_cancel_a_live_one,
                     a_stale_free_spares_a_new_object_and_one_that_has_the_mutex,
                     a_stale_free_leaves_another_dead_holders_to_end_as_it_should,
                     a_reaper_that_is_overtaken_does_not_cancel_a_live_free,
                     nor_does_it_cancel_the_free_of_a_sampled_object,
                     a_repeated_commit_spares_the_slots_next_new_object,
                     a_dead_holders_commit_keeps_and_frees_its_own_new_objects,
                     a_failed_save_hides_no_older_entry_from_a_reader);
}

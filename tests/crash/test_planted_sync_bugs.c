/* The harness catches bugs in the mutex. The linker puts each one between two of the library's
 * files, in this program only, and none of them does harm unless a process is killed or stopped. */
#include "client/api/alloc.h"
#include "heap/mutex/mutex_end.h"
#include "heap/span/mheap.h"
#include "heap/span/region_span.h"
#include "tests/crash/planted.h"

enum bug {
    NO_UNDO,
    ALLOCATED_BEFORE_LOGGED,
    TAG_IGNORED,
    FREE_REPEATED,
    TOP_LOWERED_BEFORE_UNDOING,
    COMMIT_UNDONE,
    COLLECTED_NOT_KEPT,          /* the kill that ends the recording shows it */
    TAKEN_OVER_BY_A_PLAIN_STORE, /* only a stop shows it, or the next */
    REGION_FREED_UNDER_THE_UNDO,
    MARKS_NOT_AUDITED,
    NO_BUG
};

static const char *const scenarios[] = {
    [NO_UNDO] = "mutex: replace a small value",
    [ALLOCATED_BEFORE_LOGGED] = "mutex: replace a small value",
    [TAG_IGNORED] = "mutex: replace a small value",
    [FREE_REPEATED] = "mutex: replace a large value",
    [TOP_LOWERED_BEFORE_UNDOING] = "mutex: abort",
    [COMMIT_UNDONE] = "mutex: commit by waiting",
    [COLLECTED_NOT_KEPT] = "mutex: save a collected object",
    [TAKEN_OVER_BY_A_PLAIN_STORE] = "mutex: undo",
    [REGION_FREED_UNDER_THE_UNDO] = "mutex: restore a region",
    [MARKS_NOT_AUDITED] = "mutex: reap a pending free",
};

WRAP(mutex_recover);
WRAP(alloc_attempt_with);
WRAP(mutex_cursor_next);
WRAP(mutex_logs_each_collected);
WRAP(mutex_log_take_over);
WRAP(region_span_free);
WRAP(mutex_audit_vouch);

void __wrap_mutex_recover(const struct mutex_ender *ender, enum saved_bytes saved)
{
    struct mutex_log *log = mutex_record(ender->heap, ender->record);
    if (bug == COMMIT_UNDONE)
        log->committed = 0;
    __real_mutex_recover(ender, bug == NO_UNDO ? DROP_SAVED : saved);
}

struct hasty_commit {
    struct alloc_commit commit; /* first */
    struct alloc_commit *real;
};

static void make_live_hastily(struct alloc_commit *commit, struct shm_inline_slot taken)
{
    struct alloc_commit *real = ((struct hasty_commit *)commit)->real;
    shm_inline_make_live(taken);
    real->make_live(real, taken);
}

bool __wrap_alloc_attempt_with(struct mcache *cache, struct alloc_request *request,
                               struct alloc_commit *commit)
{
    struct hasty_commit hasty = {{make_live_hastily}, commit};
    return __real_alloc_attempt_with(cache, request,
                                     bug == ALLOCATED_BEFORE_LOGGED ? &hasty.commit : commit);
}

/* Makes whichever object is there now pass for the one that the entry was written for. */
static void forge_tag(const struct mutex_cursor *cursor, shm_ref ref)
{
    struct object object;
    if (object_find(cursor->heap, ref, &object) != SHM_LIFETIME_MANUAL)
        return;
    *(uint64_t *)(void *)(cursor->heap->base + ref) = mutex_tag(cursor->record);
    if (bug == FREE_REPEATED)
        *object.slot |= SLOT_TAGGED;
}

struct mutex_entry *__wrap_mutex_cursor_next(struct mutex_cursor *cursor, uint64_t *what)
{
    struct mutex_entry *entry = __real_mutex_cursor_next(cursor, what);
    bool is_verifying = cursor->heap != &world.view && cursor->heap != (void *)world.heap;
    if (!entry || is_verifying)
        return entry;
    if (bug == TOP_LOWERED_BEFORE_UNDOING)
        cursor->log->top = cursor->top;
    if ((bug == TAG_IGNORED || bug == FREE_REPEATED) && mutex_what_kind(*what) == MUTEX_TAGGED)
        forge_tag(cursor, mutex_what_offset(*what));
    return entry;
}

void __wrap_mutex_logs_each_collected(const struct heap *heap,
                                      void (*visit)(uint64_t ref, void *context), void *context)
{
    if (bug != COLLECTED_NOT_KEPT)
        __real_mutex_logs_each_collected(heap, visit, context);
}

bool __wrap_mutex_log_take_over(struct heap *heap, struct mutex_log *log, uint64_t gone,
                                uint64_t owner)
{
    if (bug == TAKEN_OVER_BY_A_PLAIN_STORE)
        log->owner = gone;
    return __real_mutex_log_take_over(heap, log, gone, owner);
}

bool __wrap_region_span_free(struct heap *heap, const struct span_view *view)
{
    return (bug == REGION_FREED_UNDER_THE_UNDO ? mheap_free_span : __real_region_span_free)(heap,
                                                                                            view);
}

void __wrap_mutex_audit_vouch(struct mutex_audit *audit, struct heap *heap, uint64_t auditor)
{
    if (bug != MARKS_NOT_AUDITED)
        __real_mutex_audit_vouch(audit, heap, auditor);
}

static enum catching catching(int which)
{
    if (which == TAKEN_OVER_BY_A_PLAIN_STORE || which == REGION_FREED_UNDER_THE_UNDO)
        return BY_A_STOP;
    return which == COLLECTED_NOT_KEPT ? WHILE_RECORDING : BY_A_KILL;
}

int main(int argc, char **argv)
{
    return planted_main(
        argc, argv, (struct planting){"planted bugs in the mutex", scenarios, catching, NO_BUG});
}

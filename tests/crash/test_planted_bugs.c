/* The harness catches recovery bugs. The linker puts each one between two of the library's files,
 * in this program only, and none of them does harm unless a process is killed. */
#include "broker/gc/mark.h"
#include "heap/barrier.h"
#include "heap/channel.h"
#include "heap/lock.h"
#include "heap/object.h"
#include "heap/pagealloc.h"
#include "heap/scavenge.h"
#include "heap/undo.h"
#include "tests/crash/harness.h"

enum bug {
    NO_ROLLBACK,
    PAGES_TAKEN_BEFORE_LOGGED,
    TAIL_ADVANCED_BEFORE_CELL_FILLED,
    SCAVENGED_RUN_FORGOTTEN,
    SUCCESSOR_DOES_NOT_RESCAN,
    GREY_TAKEN_AS_ANNOUNCED,
    NO_BUG
};

static const char *const scenarios[] = {
    [NO_ROLLBACK] = "allocate a large object",
    [PAGES_TAKEN_BEFORE_LOGGED] = "allocate a large object",
    [TAIL_ADVANCED_BEFORE_CELL_FILLED] = "send, while marking",
    [SCAVENGED_RUN_FORGOTTEN] = "broker: scavenge",
    [SUCCESSOR_DOES_NOT_RESCAN] = "broker: mark the rest",
    [GREY_TAKEN_AS_ANNOUNCED] = "hold, while marking",
};

static enum bug bug = NO_BUG;

#define WRAP(name) __typeof__(name) __real_##name, __wrap_##name
WRAP(mheap_lock);
WRAP(undo_take_pages);
WRAP(channel_send);
WRAP(scavenge_settle);
WRAP(mark_span_again);
WRAP(gc_shade);

bool __wrap_mheap_lock(struct heap *heap)
{
    if (bug != NO_ROLLBACK)
        return __real_mheap_lock(heap);
    if (!lock_acquire(heap, &heap->header->mheap.lock))
        return false;
    undo_commit(heap);
    return true;
}

void __wrap_undo_take_pages(struct heap *heap, struct pagealloc *space, uint32_t page,
                            uint32_t count)
{
    if (bug == PAGES_TAKEN_BEFORE_LOGGED)
        pagealloc_set_taken(space, page, count);
    __real_undo_take_pages(heap, space, page, count);
}

/* The way of most bounded queues. No channel here is ever full. */
enum channel_result __wrap_channel_send(const struct channel_view *view, shm_ref ref,
                                        uint64_t flags)
{
    if (bug != TAIL_ADVANCED_BEFORE_CELL_FILLED)
        return __real_channel_send(view, ref, flags);
    uint64_t position = atomic_fetch_add(&view->shared->tail, 1);
    atomic_fetch_or(&view->shared->cells[position % view->capacity], ref / TINY_GRANULE);
    return CHANNEL_DONE;
}

bool __wrap_scavenge_settle(struct heap *heap)
{
    return bug == SCAVENGED_RUN_FORGOTTEN || __real_scavenge_settle(heap);
}

void __wrap_mark_span_again(struct marker *marker, uint32_t id)
{
    if (bug != SUCCESSOR_DOES_NOT_RESCAN)
        __real_mark_span_again(marker, id);
}

void __wrap_gc_shade(struct heap *heap, uint64_t ref)
{
    struct object object;
    if (bug != GREY_TAKEN_AS_ANNOUNCED || !object_find(heap, ref, &object) ||
        (object.state & SLOT_COLOUR) != SLOT_GREY)
        __real_gc_shade(heap, ref);
}

START_TEST(the_harness_runs_with_the_bug)
{
    harness_run(EVERY_CHANGE);
}
END_TEST

START_TEST(a_planted_bug_is_caught)
{
    struct outcome outcome =
        run("SHM_CRASH_ONLY='%s' /proc/%d/exe %d", scenarios[_i], getpid(), _i);
    require_eq(outcome.status, EXIT_FAILURE);
    require_contains(outcome.out, text_of("failed after a kill in \"%s\"", scenarios[_i]));
}
END_TEST

int main(int argc, char **argv)
{
    if (argc > 1) {
        bug = (enum bug)strtol(argv[1], NULL, 0);
        unsetenv("SHM_TEST_ONLY");
        return RUN_TESTS("planted bug", the_harness_runs_with_the_bug);
    }
    Suite *suite = suite_create("planted bugs");
    tcase_add_loop_test(add_case(suite, "planted bugs"), a_planted_bug_is_caught, 0, NO_BUG);
    return run_suite(suite);
}

/* Hosts that ignore or refuse the advice on which fork detection rests. Seccomp imitates them. */
#include "tests/support/objects.h"

#include <seccomp.h>
#include <sys/mman.h>

enum { SIZE = 64, EACH = 1000 };

/* The library asked for a wipe when it was loaded, so the filter must precede a new exec. */
static void run_with(scmp_filter_ctx filter)
{
    shmd_start(NULL, "--limit 16M");
    const char *self = text_of("/proc/%d/exe", getpid());
    pid_t child;
    IN_CHILD (child) {
        require_ok(seccomp_load(filter));
        execl(self, self, "filtered", (char *)NULL);
        fail_test("exec: %m");
    }
    seccomp_release(filter);
    child_join(child);
    require_heap_sound();
}

static void answer(scmp_filter_ctx filter, struct scmp_arg_cmp advice, int error)
{
    require_ok(
        seccomp_rule_add(filter, SCMP_ACT_ERRNO((unsigned)error), SCMP_SYS(madvise), 1, advice));
}

/* Parent and child allocate from what was one warm cache, and must get different objects. */
static void require_caches_part(shm_heap *heap)
{
    shm_ref *refs = shared_memory(2 * EACH * sizeof *refs);
    chain_free(heap, chain_alloc(heap, SIZE, 50).head);
    shm_ref held = stamped_new(heap, SIZE, 1);
    pid_t child = fork_child();
    size_t first = child ? 0 : EACH;
    for (size_t i = first; i < first + EACH; i++)
        refs[i] = stamped_alloc(heap, SIZE, i);
    require_ok(shm_release(heap, held));
    if (child == 0) {
        require_eq(stats_of(heap).clients, 2);
        _exit(0);
    }
    child_join(child);
    for (size_t i = 0; i < 2 * EACH; i++)
        require(has_stamp(heap, refs[i], SIZE, i));
}

static void require_parents_death_is_seen(shm_heap *heap)
{
    struct pipe_box orphan = mailbox_new();
    pid_t parent;
    IN_CHILD (parent) {
        if (fork_child() == 0) {
            mailbox_send(orphan, 0);
            sleep_until_killed();
        }
    }
    child_join(parent);
    mailbox_receive(orphan);
    wait_for_clients(heap, 2);
}

START_TEST(fork_works_where_the_wipe_is_refused_as_under_gvisor)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    answer(filter, SCMP_A2(SCMP_CMP_EQ, MADV_WIPEONFORK), EINVAL);
    run_with(filter);
}
END_TEST

START_TEST(fork_works_where_all_advice_is_ignored_as_under_qemu_user)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    answer(filter, SCMP_A2(SCMP_CMP_NE, MADV_DONTNEED), 0);
    run_with(filter);
}
END_TEST

int main(int argc, char **argv)
{
    (void)argv;
    if (argc > 1) {
        shm_heap *heap = heap_attach(NULL, 0);
        require_caches_part(heap);
        require_parents_death_is_seen(heap);
        return 0;
    }
    return RUN_TESTS("no_wipe", fork_works_where_the_wipe_is_refused_as_under_gvisor,
                     fork_works_where_all_advice_is_ignored_as_under_qemu_user);
}

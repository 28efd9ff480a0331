/* Workers are killed at random while they change linked lists, and while they undo each other's
 * changes. The lists must agree with the model after each round, and in the end no page is lost. */
#include "tests/crash/accounting.h"
#include "tests/support/privilege.h"
#include "tests/sync/history.h"

#include <sys/wait.h>

enum {
    SOAK_KILLS = 100000,
    SOAK_ROUNDS = 100,
    SAMPLE_KILLS = 150,
    SUPERVISORS = 2, /* forking takes most of the time, so it is done on two processors */
    WORKERS = 2,     /* of each */
    MOST_STEPS = 12, /* before a worker's fuse is lit */
    LONGEST_FUSE_NS = 100000,
};

static void work_until_killed(struct history *history, struct random random)
{
    /* Half of them are killed in their first steps, which are the likeliest to undo. */
    uint64_t steps = random_below(&random, 2) ? random_below(&random, MOST_STEPS) : 0;
    for (; steps > 0; steps--)
        history_step(history, &random);
    arm_sigkill(1 + random_below(&random, LONGEST_FUSE_NS));
    for (;;)
        history_step(history, &random);
}

static void await_kill(void)
{
    int status;
    require(wait(&status) > 0);
    require_no_child_failed();
    require_msg(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL, "a child ended with status %#x",
                status);
}

static void supervise(shm_heap *heap, struct history *history, uint64_t first, uint64_t count)
{
    for (uint64_t started = 0; started < count + WORKERS; started++) {
        if (started >= WORKERS)
            await_kill();
        if (started < count && fork_raw() == 0) {
            require_ok(shm_flush(heap)); /* which joins the heap */
            work_until_killed(history, random_stream(first + started));
        }
    }
}

START_TEST(random_kills_leave_the_lists_whole_and_no_byte_behind)
{
    shm_heap *heap = heap_start("32M");
    struct history *history = history_new(heap);
    uint64_t share = (uint64_t)(soaking() ? SOAK_KILLS / SOAK_ROUNDS : SAMPLE_KILLS) / SUPERVISORS;
    uint64_t kills = 0, transactions = 0;
    for (int round = 0; round < (soaking() ? SOAK_ROUNDS : 1); round++) {
        pid_t supervisors[SUPERVISORS];
        for (int i = 0; i < SUPERVISORS; i++, kills += share)
            IN_CHILD (supervisors[i])
                supervise(heap, history, kills, share);
        for (int i = 0; i < SUPERVISORS; i++)
            child_join(supervisors[i]);
        require_heap_sound();
        transactions += history_audit(history);
    }
    require(history_takeovers(history) > 0);
    history_end(history);
    require_no_page_lost(heap);
    run_ok("shmstat --check --strict");
    (void)dprintf(STDOUT_FILENO, "%zu kills in %zu transactions; %zu mutexes taken over\n",
                  (size_t)kills, (size_t)transactions, (size_t)history_takeovers(history));
}
END_TEST

int main(void)
{
    return RUN_TESTS("kills under a mutex", random_kills_leave_the_lists_whole_and_no_byte_behind);
}

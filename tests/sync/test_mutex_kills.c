/* Workers are killed at random while they change linked lists, and while they undo each other's
 * changes. The lists must agree with the model after each round, and in the end no page is lost. */
#include "tests/crash/accounting.h"
#include "tests/sync/history.h"

#include <sys/wait.h>
#include <time.h>

enum {
    SOAK_KILLS = 100000,
    SAMPLE_KILLS = 400,
    KILLS_PER_ROUND = 200,
    ROUNDS_PER_CHECK = 10,
    WORKERS = 3,
    MOST_STEPS = 20, /* before a worker's fuse is lit */
    LONGEST_FUSE_NS = 100000,
};

/* The kernel's timer sends the SIGKILL, since a supervisor would wait long for a processor. */
static void start_worker(struct history *history, struct random random)
{
    pid_t worker;
    IN_CHILD (worker) {
        timer_t timer;
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL};
        struct itimerspec fuse = {.it_value.tv_nsec =
                                      1 + (long)random_below(&random, LONGEST_FUSE_NS)};
        require_ok(timer_create(CLOCK_MONOTONIC, &event, &timer));
        /* Half of them are killed in their first steps, which are the likeliest to undo. */
        uint64_t steps = random_below(&random, 2) ? random_below(&random, MOST_STEPS) : 0;
        for (; steps > 0; steps--)
            history_step(history, &random);
        require_ok(timer_settime(timer, 0, &fuse, NULL));
        for (;;)
            history_step(history, &random);
    }
}

static void await_kill(void)
{
    int status;
    require(wait(&status) > 0);
    require_no_child_failed();
    require_msg(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL, "a child ended with status %#x",
                status);
}

START_TEST(random_kills_leave_the_lists_whole_and_no_byte_behind)
{
    shm_heap *heap = heap_start("32M");
    struct history *history = history_new(heap);
    uint64_t kills = 0, transactions = 0;
    while (kills < (soaking() ? SOAK_KILLS : SAMPLE_KILLS)) {
        for (int started = 0; started < KILLS_PER_ROUND + WORKERS; started++) {
            if (started >= WORKERS)
                await_kill();
            if (started < KILLS_PER_ROUND)
                start_worker(history, random_stream(kills++));
        }
        if (kills / KILLS_PER_ROUND % ROUNDS_PER_CHECK == 1)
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

/* Kills while a process or a thread comes or goes. */
#include "tests/crash/scenario.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/wait.h>

static bool trace_the_next_child;

/* Registered before the library's handler, so it runs first. */
static void on_fork_in_child(void)
{
    if (trace_the_next_child) {
        world_freeze();
        trace_begin();
    }
}

__attribute__((constructor(101))) static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, on_fork_in_child);
}

static void attach(void)
{
    world.ask_shmd = true;
    TRACE(shm_attach(NULL, 0));
}

static void require_shmd_serves(void)
{
    world.ask_shmd = true;
    require_ok(shm_detach(heap_attach(NULL, 0)));
}

static void fill_a_cache(void)
{
    warm_up();
    keep(SMALL);
    shm_free(world.heap, shm_alloc(world.heap, MEDIUM));
}

static void detach(void)
{
    fill_a_cache();
    require_ref(shm_new(world.heap, SMALL, 1));
    require_ref(shm_region_alloc(shm_region_new(world.heap), SMALL));
    TRACE(shm_detach(world.heap));
}

static void make_a_first_call(void)
{
    TRACE(shm_enter(world.heap));
}

static void on_thread_exit(void *unused)
{
    (void)unused;
    trace_end();
}

static void *exit_with_a_cache(void *unused)
{
    pthread_key_t later_than_the_library;
    fill_a_cache();
    require_ok(pthread_key_create(&later_than_the_library, on_thread_exit));
    require_ok(pthread_setspecific(later_than_the_library, &world));
    trace_begin();
    return unused;
}

static void end_a_thread(void)
{
    pthread_t thread;
    require_ok(pthread_create(&thread, NULL, exit_with_a_cache, NULL));
    sleep_until_killed();
}

static void adopt_orphans(void)
{
    require_ok(prctl(PR_SET_CHILD_SUBREAPER, 1));
}

/* The child outlives the victim, with a hold and an open section. It says so by stopping. */
static void fork_with_a_hold(void)
{
    warm_up();
    world.ledger->first = require_ref(shm_new(world.heap, SMALL, 0));
    require_ok(shm_enter(world.heap));
    trace_begin();
    if (fork() == 0) {
        WAIT_UNTIL(world.ledger->returned);
        require_ok(shm_leave(world.heap));
        (void)raise(SIGSTOP);
    }
    trace_end();
}

static void await_the_orphan(void)
{
    world.ledger->returned = true;
    world.ledger->child = waitpid(-1, NULL, WUNTRACED);
}

static void require_the_orphan_holds(void)
{
    require_ok(shm_collect(world.heap));
    bool held = shm_lifetime_of(world.heap, world.ledger->first) == SHM_LIFETIME_COLLECTED;
    if (world.ledger->child > 0) {
        require_msg(held, "the child has lost its hold");
        require_eq(stats_of(world.heap).clients, 2);
        child_kill(world.ledger->child);
    }
}

static void trace_the_child(void)
{
    trace_the_next_child = true;
}

const struct scenario process_scenarios[] = {
    {"fork, in the parent", fork_with_a_hold, adopt_orphans, .on_death = await_the_orphan,
     .conclude = require_the_orphan_holds},
    {"fork, in the child", trace_end, .arrange = trace_the_child},
    {"attach", attach, .inspect = require_shmd_serves},
    {"detach", .victim = detach},
    {"a thread's first call", .victim = make_a_first_call},
    {"a thread's exit", .victim = end_a_thread},
    {0},
};

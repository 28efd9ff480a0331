/* Kills while a process or a thread comes or goes. */
#include "client/cache/lifecycle.h"
#include "client/cache/release.h"
#include "heap/reap.h"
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
    shm_free(world.heap, require_ref(shm_alloc(world.heap, MEDIUM)));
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

static void *cache_and_exit(void *unused)
{
    fill_a_cache();
    return unused;
}

static void take_back_a_span(void)
{
    pthread_t thread;
    require_ok(pthread_create(&thread, NULL, cache_and_exit, NULL));
    require_ok(pthread_join(thread, NULL));
    warm_up();
    TRACE_MAKING(shm_alloc(world.heap, MEDIUM));
}

static void work_and_die(void)
{
    fill_a_cache();
    TRACE(shm_flush(world.heap));
}

/* This is the part of a fork that looks after earlier workers. */
static void reap_an_earlier_worker(void)
{
    uint32_t cursor = 0;
    warm_up();
    kill_on_entry(work_and_die, (uintptr_t)mcache_flush, 1);
    TRACE(reap_some_dead((struct heap *)world.heap, &cursor));
}

static void adopt_orphans(void)
{
    require_ok(prctl(PR_SET_CHILD_SUBREAPER, 1));
}

/* The child outlives the victim, with a hold and perhaps a section. It says so by stopping. */
static void fork_and_stay(bool in_section)
{
    warm_up();
    world.ledger->first = require_ref(shm_new(world.heap, SMALL, 0));
    require(!in_section || shm_enter(world.heap) == 0);
    trace_begin();
    if (fork() == 0) {
        WAIT_UNTIL(world.ledger->returned);
        require(!in_section || shm_leave(world.heap) == 0);
        (void)raise(SIGSTOP);
    }
    trace_end();
}

static void fork_with_holds(void)
{
    warm_up();
    fill_the_first_holds();
    fork_and_stay(false);
}

static void fork_in_a_section(void)
{
    fork_and_stay(true);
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

static void take_a_hold(void)
{
    world.ledger->first = require_ref(shm_new(world.heap, SMALL, 0));
}

/* It may be refused, since its parent releases other holds while it is stopped. */
static void join_at_the_first_call(void)
{
    TRACE(require(shm_flush(world.heap) == 0 || errno == ESTALE));
}

static void release_the_hold(void)
{
    released(world.ledger->first);
}

static void trace_the_child(void)
{
    trace_the_next_child = true;
}

const struct scenario process_scenarios[] = {
    {"fork, in the parent", fork_with_holds, adopt_orphans, .on_death = await_the_orphan,
     .conclude = require_the_orphan_holds},
    {"fork in a section", fork_in_a_section, adopt_orphans, .on_death = await_the_orphan,
     .conclude = require_the_orphan_holds, .opens_section = true},
    {"fork, in the child", trace_end, .arrange = trace_the_child},
    {"join after a raw fork", join_at_the_first_call, take_a_hold, .conclude = release_the_hold,
     .forks_raw = true},
    {"attach", attach, .inspect = require_shmd_serves},
    {"detach", .victim = detach},
    {"a thread's first call", make_a_first_call, .opens_section = true},
    {"a thread's exit", .victim = end_a_thread},
    {"take back an exited thread's span", take_back_a_span, .in_flight = 1},
    {"reap before a fork", reap_an_earlier_worker, .until = (void (*)(void))reap_orphans},
    {0},
};

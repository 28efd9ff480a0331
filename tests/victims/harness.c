/* The conductor starts the workers, replaces the dead and audits the heap. It is never interrupted.
 * It is a child of the test, so that the test can print the counts however it ends. */
#include "tests/victims/harness.h"

#include "tests/crash/accounting.h"
#include "tests/victims/load.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum {
    WORKERS = 8,
    OPERATIONS_PER_SPELL = 10000, /* a round has three */
    LONGEST_SPELL_MS = 2000,
    OPERATIONS_PER_LIFE = 5000,
    STOPS_PER_BROKER_KILL = 40,
    NOTE_BYTES = 512,
};

static struct run plan;
static pid_t keeper, workers[WORKERS];
static char *round_note; /* shared with the test */

/* ---- shmd ---- */

static void start_shmd(void)
{
    const char *backing = plan.is_backed ? text_of("--backing %s/heap", runtime_dir()) : "";
    keeper = shmd_start(NULL, text_of("--limit %zu %s", plan.limit, backing));
}

/* Every process ends, so that only the file has the heap. */
static void reopen_backing_file(void)
{
    shmd_kill(keeper);
    require_ok(shm_detach(heap));
    start_shmd();
    heap = heap_attach(NULL, 0);
}

/* ---- Workers ---- */

/* There may be no shmd just now. */
static void attach_anew(void)
{
    shm_heap *fresh = shm_attach(NULL, 0);
    if (!fresh) {
        require_msg(errno == ENOENT || errno == EAGAIN || errno == ETIMEDOUT, "shm_attach: %m: %s",
                    shm_last_error());
        return;
    }
    require_eq(shm_heap_id(fresh), shm_heap_id(heap));
    require_ok(shm_detach(heap));
    heap = fresh;
}

static pid_t start_worker(unsigned number, uint64_t life)
{
    pid_t worker;
    IN_CHILD (worker) {
        choices = random_stream((uint64_t)board->round << 48 | (uint64_t)number << 32 | life);
        own_role = CLIENT;
        if (one_in(8))
            attach_anew();
        while (board->is_stormy && !one_in(OPERATIONS_PER_LIFE))
            load_operate();
        if (one_in(2))
            require_ok(shm_detach(heap));
    }
    return worker;
}

/* The children of killed workers come to the conductor too. */
static void bury_the_dead(void)
{
    int status;
    for (pid_t dead; (dead = waitpid(-1, &status, WNOHANG)) > 0;) {
        require_no_child_failed();
        require_msg(dead != keeper, "shmd ended: %s", shmd_log());
        require_msg(status == 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL),
                    "a worker crashed (status %#x)", status);
        for (unsigned number = 0; number < WORKERS; number++)
            if (workers[number] == dead)
                workers[number] = 0;
    }
    require_no_child_failed();
    require_msg(!board->broker_crash, "a broker crashed with signal %d", board->broker_crash);
}

/* In a full heap nearly every call waits for a collection, so the time is bounded too. */
static void work_a_spell(uint64_t *lives)
{
    uint64_t end = board->operations + OPERATIONS_PER_SPELL;
    for (int64_t began = now_ms(); board->operations < end && now_ms() - began < LONGEST_SPELL_MS;
         sleep_ms(1)) {
        bury_the_dead();
        for (unsigned number = 0; number < WORKERS; number++)
            if (!workers[number])
                workers[number] = start_worker(number, lives[number]++);
    }
}

/* Every worker and every child of one has the pipe open. */
static bool all_have_ended(int pipe_fd)
{
    bool ended = poll(&(struct pollfd){.fd = pipe_fd}, 1, 0) > 0;
    bury_the_dead();
    for (unsigned number = 0; number < WORKERS; number++)
        ended = ended && !workers[number];
    return ended;
}

/* ---- Rounds ---- */

static void storm(void)
{
    uint64_t lives[WORKERS] = {0};
    struct pipe_box alive = mailbox_new();
    board->is_stormy = true;
    work_a_spell(lives);
    require_heap_sound();
    work_a_spell(lives);
    if (one_in(2)) {
        shmd_kill(keeper);
        board->kills[BROKER]++;
        start_shmd();
    }
    work_a_spell(lives);

    /* No kill can now end a call that hangs. */
    board->is_stormy = false;
    close(alive.write_fd);
    WAIT_UNTIL(all_have_ended(alive.read_fd));
    close(alive.read_fd);
}

static void audit(void)
{
    /* A broker that was killed just as the storm ended has to be replaced first. */
    WAIT_UNTIL(shm_collect(heap) == 0);
    wait_for_clients(heap, 1);
    require_heap_sound();
    load_audit();
    require_no_page_lost(heap);
    require_eq(stats_of(heap).live_objects, 0);
    require_eq(stats_of(heap).bad_frees, 0);
    run_ok("shmstat --check --strict");
    bury_the_dead();
}

static void play_round(uint32_t round)
{
    static const unsigned stops_per_kill[] = {4, 12, 4, 60};
    choices = random_stream((uint64_t)round << 48 | plan.limit);
    board->round = round;
    board->places[CLIENT] = board->places[BROKER] = 0;
    board->stops_per_kill[BROKER] = STOPS_PER_BROKER_KILL;
    board->stops_per_kill[CLIENT] = plan.stops_per_kill
                                        ? plan.stops_per_kill
                                        : stops_per_kill[round / 2 % COUNT_OF(stops_per_kill)];
    load_set_up(plan.features, !plan.features && round % 2 == 0);
    snprintf(round_note, NOTE_BYTES, "round %u, with %s", round, load_names());
    storm();
    if (plan.is_backed)
        reopen_backing_file();
    audit();
}

static void conduct(void)
{
    require_ok(prctl(PR_SET_CHILD_SUBREAPER, 1));
    require_ok(setenv("PATH", text_of("%s/tests/hooked:%s", build_dir(), getenv("PATH")), 1));
    require_ok(setenv("SHM_TEST_SEED", text_of("%zu", (size_t)test_seed()), 1));
    require_ok(setenv("SHM_DEBUG", plan.is_debugged ? "1" : "0", 1));
    start_shmd();
    heap = heap_attach(NULL, 0);
    load_limit = plan.limit;
    for (uint32_t round = 1; round <= plan.rounds; round++)
        play_round(round);
    shmd_kill(keeper);
}

void harness_run(struct run chosen)
{
    plan = chosen;
    if (!plan.features)
        plan.features = getenv("SHM_VICTIMS_FEATURES");
    round_note = shared_memory(NOTE_BYTES);
    board_open();
    board->bug = plan.bug;
    pid_t conductor;
    IN_CHILD (conductor) {
        conduct();
    }
    int status;
    require_eq(waitpid(conductor, &status, 0), conductor);
    board->is_stormy = false;

    dprintf(STDOUT_FILENO,
            "%zu MiB%s%s, seed %zu: %zu operations; %zu stops and %zu kills of clients, %zu and "
            "%zu of the broker, at %u places\n",
            plan.limit / MIB, plan.is_backed ? " in a file" : "",
            plan.is_debugged ? " in debug mode" : "", (size_t)test_seed(),
            (size_t)board->operations, (size_t)board->stops[CLIENT], (size_t)board->kills[CLIENT],
            (size_t)board->stops[BROKER], (size_t)board->kills[BROKER], places_interrupted());
    if (status != 0 && *round_note)
        dprintf(STDOUT_FILENO, "failed in %s\n", round_note);
    require_no_child_failed();
    require_msg(status == 0, "the conductor crashed (status %#x)", status);
    require_msg(board->kills[CLIENT] > 0 && board->stops[BROKER] > 0, "the hooks did not run");
}

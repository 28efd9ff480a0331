/* The harness. A worker takes one scenario at a time, records it, and then forks a survivor for
 * each kill, which forks the victim. All of them start from the same state, so every victim takes
 * the recorded path. */
#include "tests/crash/harness.h"

#include "tests/crash/instruction.h"
#include "tests/crash/overtake.h"
#include "tests/crash/survivor.h"
#include "tests/crash/watch.h"
#include "tests/support/privilege.h"

#include <sched.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum {
    USUAL_LIMIT = 32 << 20,
    MAX_SCENARIOS = 128,
    WORKERS_PER_CPU = 2, /* one runs while another's survivor naps on a dead lock */
    SAMPLED_CHANGES = 10,
    SAMPLED_OTHERS = 2,
    SAMPLED_STOPS = 4,
    SAMPLED_RACES = 12,
    /* Later turns of a loop, and later calls from the same depth, are tried only if they change the
     * heap, or else one time in LATER_TURNS. */
    FIRST_TURNS = 3,
    LATER_TURNS = 64,
    FULL_STOPS =
        1000, /* a short scenario repeats each stop in several variants, to reach this many */
    /* A prime above MAX_STEPS. Taking the steps in strides finds a fault that spans many sooner. */
    STRIDE = 1000003,
    HANG_SECONDS = 120,
    RECORDING = MAX_STEPS, /* in place of a step */
};

/* The longest come first, so that the workers end together. */
static const struct area {
    const char *name; /* as in scenarios_NAME.c */
    const struct scenario *scenarios;
} areas[] = {
    {"map", map_scenarios},
    {"holds", hold_scenarios},
    {"roots", root_scenarios},
    {"process", process_scenarios},
    {"collected", collected_scenarios},
    {"channels", channel_scenarios},
    {"pressure", pressure_scenarios},
    {"manual", manual_scenarios},
    {"sync", sync_scenarios},
    {"broker", broker_scenarios},
};

extern const char __executable_start[];

struct progress {
    _Atomic size_t next_scenario;
    _Atomic size_t scenarios, instructions, changes, kills, stops;
};

/* What becomes of the victim at its step. */
enum fate { KILLED_SURVIVOR_FIRST, KILLED_BROKER_FIRST, OVERTAKEN };

/* Draws exactly `wanted` of the `left` steps that are still to be offered to it, or all of them. */
struct sample {
    uint32_t wanted, left;
};

struct job {
    const struct scenario *scenario;
    struct trace *trace; /* shared with the survivors */
    uint16_t *tried;     /* for each step, a bit for each kind of kill and each variant of stop */
    uint32_t steps_before_a_table;
    uint32_t changes, candidates, kills, stops;
    struct sample kills_at_changes, other_kills, sampled_stops;
    unsigned variant; /* of the next overtaking */
};

_Static_assert(OVERTAKEN + OVERTAKING_VARIANTS <= 16, "the trials of a step fit in job.tried");

static pid_t start_victim(void (*victim)(void), pid_t (*fork_victim)(void), pid_t *thread)
{
    pid_t process = fork_victim();
    if (process == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        world_freeze();
        victim();
        fail_test("the victim was not traced");
    }
    *thread = tracer_await();
    return process;
}

void kill_on_entry(void (*victim)(void), uintptr_t function, uint32_t hits)
{
    pid_t thread;
    pid_t process = start_victim(victim, fork_child, &thread);
    tracer_run_to(thread, function, hits);
    tracer_kill(process, thread);
    world.ledger->returned = false;
}

static void survive(const struct job *job, uint32_t step, enum fate fate)
{
    const struct scenario *scenario = job->scenario;
    alarm(HANG_SECONDS);
    world_create(scenario->limit ? scenario->limit : USUAL_LIMIT);
    survivor_settle_in();
    if (scenario->arrange)
        scenario->arrange();

    pid_t thread;
    pid_t process =
        start_victim(scenario->victim, scenario->forks_raw ? fork_raw : fork_child, &thread);
    if (step == RECORDING) {
        watch_begin(world.view.fd, world.view.base);
        tracer_record(thread, job->trace, (uintptr_t)scenario->until, scenario->steps,
                      watch_has_changed);
    } else {
        tracer_run_to_step(thread, job->trace, step);
    }
    if (fate == OVERTAKEN) {
        if (scenario->race)
            scenario->race();
        overtake(scenario, job->variant, step > job->steps_before_a_table);
        survivor_check_stopped();
        tracer_finish(thread);
        survivor_check_finished();
    }
    tracer_kill(process, thread);
    survivor_check(scenario, fate == KILLED_BROKER_FIRST ? BROKER_FIRST : SURVIVOR_FIRST);
}

static void run_trial(const struct job *job, uint32_t step, enum fate fate)
{
    int status;
    pid_t survivor = fork_child();
    if (survivor == 0) {
        survive(job, step, fate);
        _exit(0);
    }
    require_eq(waitpid(survivor, &status, 0), survivor);
    if (status == 0)
        return;
    if (step == RECORDING)
        printf("failed while recording \"%s\"\n", job->scenario->name);
    else
        printf("failed after a %s in \"%s\" at step %u of %u, address %#tx of the program\n",
               fate == OVERTAKEN ? "stop" : "kill", job->scenario->name, step, job->trace->count,
               (const char *)job->trace->steps[step].address - __executable_start);
    (void)fflush(stdout);
    require_no_child_failed();
    fail_test("the survivor %s", WTERMSIG(status) == SIGALRM ? "hung" : "crashed");
}

static bool is_drawn(struct random *random, struct sample *sample)
{
    bool drawn = random_below(random, sample->left--) < sample->wanted;
    sample->wanted -= drawn;
    return drawn;
}

/* A stop before a private instruction is the same as one after it, and so is a kill. */
static bool is_worth_trying(const struct step_record *record)
{
    return record->changed ||
           (record->turn < FIRST_TURNS && !instruction_is_private(record->address));
}

/* The fates that a step is tried with, one bit for each. Each state of the heap gets all three. A
 * kill between two changes differs only in what the kernel has been asked to do. A stop there also
 * differs in what the victim has read. */
static unsigned choose_fates(struct job *job, uint32_t step, enum coverage coverage,
                             struct random *random)
{
    const unsigned a_stop = 1U << OVERTAKEN, all = 2 * a_stop - 1;
    const struct step_record *record = &job->trace->steps[step];
    unsigned a_kill = 1U << random_below(random, OVERTAKEN);
    const char *only = getenv("SHM_CRASH_STEP");
    if (only)
        return step == strtoul(only, NULL, 0) ? all : 0;
    if (coverage == EVERY_CHANGE)
        return record->changed ? all - a_stop : 0;
    if (coverage == EVERY_STOP)
        return is_worth_trying(record) ? a_stop : 0;
    if (coverage == SOME_CHANGES) {
        bool killed =
            is_drawn(random, record->changed ? &job->kills_at_changes : &job->other_kills);
        bool stopped = is_worth_trying(record) && is_drawn(random, &job->sampled_stops);
        return (killed ? a_kill : 0) | (stopped ? a_stop : 0);
    }
    if (record->changed)
        return all;
    if (is_worth_trying(record))
        return record->turn == 0 ? a_kill | a_stop : a_stop;
    return !instruction_is_private(record->address) && random_below(random, LATER_TURNS) == 0
               ? a_stop
               : 0;
}

static unsigned variants_per_stop(const struct job *job, enum coverage coverage)
{
    if (coverage == EVERY_STOP || getenv("SHM_CRASH_STEP"))
        return OVERTAKING_VARIANTS;
    if (coverage != EVERY_INSTRUCTION)
        return 1;
    return min_u32(FULL_STOPS / max_u32(job->candidates, 1) + 1, OVERTAKING_VARIANTS);
}

/* Notes a trial of a step, and says whether it is the first of its kind there. */
static bool is_new_trial(struct job *job, uint32_t step, unsigned kind)
{
    bool is_new = !(job->tried[step] >> kind & 1);
    job->tried[step] |= (uint16_t)(1U << kind);
    return is_new;
}

/* Runs one of several rounds of stops. No two rounds give a step the same variant. */
static void run_stop(struct job *job, uint32_t step, unsigned round)
{
    const unsigned stride = 5; /* coprime to the number of variants */
    job->variant = (unsigned)((test_seed() + step + stride * round) % OVERTAKING_VARIANTS);
    if (!is_new_trial(job, job->trace->steps[step].same_stop, OVERTAKEN + job->variant))
        return;
    run_trial(job, step, OVERTAKEN);
    job->stops++;
}

static void run_kills(struct job *job, uint32_t step, unsigned fates)
{
    for (enum fate fate = 0; fate < OVERTAKEN; fate++) {
        if (fates >> fate & 1 && is_new_trial(job, job->trace->steps[step].same_kill, fate)) {
            run_trial(job, step, fate);
            job->kills++;
        }
    }
}

static void record_job(struct job *job)
{
    run_trial(job, RECORDING, KILLED_SURVIVOR_FIRST);
    for (uint32_t step = 0; step < job->trace->count; step++) {
        job->changes += job->trace->steps[step].changed;
        job->candidates += is_worth_trying(&job->trace->steps[step]);
    }
    job->steps_before_a_table = steps_before_a_table(job->trace);
    job->kills_at_changes = (struct sample){SAMPLED_CHANGES, job->changes};
    job->other_kills = (struct sample){SAMPLED_OTHERS, job->trace->count - job->changes};
    job->sampled_stops =
        (struct sample){job->scenario->race ? SAMPLED_RACES : SAMPLED_STOPS, job->candidates};
}

static void run_job(struct job *job, enum coverage coverage, struct random random)
{
    record_job(job);
    memset(job->tried, 0, job->trace->count * sizeof *job->tried);
    for (unsigned round = 0; round < variants_per_stop(job, coverage); round++) {
        for (uint64_t i = 0; i < job->trace->count; i++) {
            uint32_t step = (uint32_t)(i * STRIDE % job->trace->count);
            unsigned fates = choose_fates(job, step, coverage, &random);
            if (round == 0)
                run_kills(job, step, fates);
            if (fates >> OVERTAKEN)
                run_stop(job, step, round);
        }
    }
}

static bool is_chosen(const struct area *area, const struct scenario *scenario)
{
    const char *only_area = getenv("SHM_CRASH_AREA"), *only = getenv("SHM_CRASH_ONLY");
    return (!only_area || strcmp(area->name, only_area) == 0) &&
           (!only || strstr(scenario->name, only));
}

static const struct scenario *scenario_numbered(size_t number)
{
    for (const struct area *area = areas; area < areas + COUNT_OF(areas); area++)
        for (const struct scenario *scenario = area->scenarios; scenario->name; scenario++)
            if (is_chosen(area, scenario) && number-- == 0)
                return scenario;
    return NULL;
}

static void work(struct progress *progress, enum coverage coverage)
{
    struct trace *trace = shared_memory(sizeof *trace);
    uint16_t *tried = shared_memory(MAX_STEPS * sizeof *tried); /* which a fork need not copy */
    for (;;) {
        size_t number = progress->next_scenario++;
        struct job job = {.scenario = scenario_numbered(number), .trace = trace, .tried = tried};
        if (!job.scenario)
            return;
        int64_t began = now_ms();
        run_job(&job, coverage, random_stream(number));
        if ((coverage == SOME_CHANGES || coverage == EVERY_INSTRUCTION) &&
            !getenv("SHM_CRASH_STEP"))
            require_msg(job.kills && job.stops, "\"%s\" was passed over", job.scenario->name);
        progress->scenarios++;
        progress->instructions += trace->count;
        progress->changes += job.changes;
        progress->kills += job.kills;
        progress->stops += job.stops;
        if (coverage == EVERY_INSTRUCTION || getenv("SHM_CRASH_ONLY"))
            (void)dprintf(STDOUT_FILENO, "%6u kills and %6u stops of %6u in %5.1f s: %s\n",
                          job.kills, job.stops, trace->count, (double)(now_ms() - began) / 1000,
                          job.scenario->name);
    }
}

/* A tracer and its victim hand over several times faster on one processor than across two. */
static void start_worker(int cpu, struct progress *progress, enum coverage coverage)
{
    if (fork_child() != 0)
        return;
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET((size_t)cpu, &one);
    require_ok(sched_setaffinity(0, sizeof one, &one));
    work(progress, coverage);
    _exit(0);
}

void harness_run(enum coverage coverage)
{
    struct progress *progress = shared_memory(sizeof *progress);
    cpu_set_t allowed;
    shmd_start(NULL, "--limit 1M");
    require_ok(sched_getaffinity(0, sizeof allowed, &allowed));
    int workers = 0;
    for (int cpu = 0; cpu < CPU_SETSIZE && workers < MAX_SCENARIOS; cpu++)
        for (int i = 0; i < WORKERS_PER_CPU && CPU_ISSET((size_t)cpu, &allowed); i++, workers++)
            start_worker(cpu, progress, coverage);
    while (workers-- > 0)
        child_join(-1);

    require_msg(progress->kills + progress->stops > 0, "no scenario or step of that name");
    printf("%zu kills and %zu stops, in %zu scenarios of %zu instructions and %zu states\n",
           (size_t)progress->kills, (size_t)progress->stops, (size_t)progress->scenarios,
           (size_t)progress->instructions, (size_t)progress->changes);
    (void)fflush(stdout);
}

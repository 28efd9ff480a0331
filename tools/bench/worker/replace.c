/* Workloads that keep a table of objects and replace one at random. A step is a free and an
 * allocation. Slots and sizes come from a script that is drawn before the clock starts. */
#include "allocator.h"
#include "crew.h"
#include "tools/bench/harness/histogram.h"
#include "workloads.h"

#include <pthread.h>
#include <stdatomic.h>

enum {
    SCRIPT_STEPS = 1 << 16, /* too long for a branch predictor to learn, and fits an L2 cache */
    CHUNK_STEPS = 1 << 12,  /* between readings of the clock */
};

struct step {
    uint32_t slot, size;
};

typedef uint32_t size_distribution(uint64_t *state, uint32_t least, uint32_t most);

static const struct step *draw_script(uint64_t *random, size_distribution *draw_size)
{
    uint32_t slots = (uint32_t)option("slots");
    uint32_t least = (uint32_t)option("least");
    uint32_t most = (uint32_t)option("most");
    struct step *script = shared_memory(SCRIPT_STEPS * sizeof *script);
    for (size_t i = 0; i < SCRIPT_STEPS; i++) {
        script[i].slot = random_uniform(random, 0, slots - 1);
        script[i].size = draw_size(random, least, most);
    }
    return script;
}

static object_ref *fill_table(const struct step *script)
{
    size_t slots = option("slots");
    object_ref *table = shared_memory(slots * sizeof *table);
    for (size_t slot = 0; slot < slots; slot++)
        table[slot] = object_make(script[slot % SCRIPT_STEPS].size, slot);
    return table;
}

static void empty_table(object_ref *table)
{
    size_t slots = option("slots");
    for (size_t slot = 0; slot < slots; slot++)
        object_drop(table[slot], slot);
}

static inline void play(object_ref *table, const struct step *steps, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct step step = steps[i];
        object_drop(table[step.slot], step.slot);
        table[step.slot] = object_make(step.size, step.slot);
    }
}

static void replace(struct worker *worker)
{
    const struct step *script = draw_script(&worker->random, random_log_uniform);
    object_ref *table = fill_table(script);
    size_t next = 0;
    play(table, script, SCRIPT_STEPS); /* a slow start must not push growth past the warm-up */
    worker_start(worker);
    do {
        play(table, script + next, CHUNK_STEPS);
        next = (next + CHUNK_STEPS) % SCRIPT_STEPS;
    } while (worker_continues(worker, CHUNK_STEPS));
    worker_finish(worker);
    empty_table(table);
}

void run_replace(void)
{
    crew_run((unsigned)option("workers"), replace, NULL);
}

/* As replace, with each step timed. */
static void replace_timed(struct worker *worker)
{
    struct histogram *latencies = (struct histogram *)worker->context + worker->index;
    const struct step *script = draw_script(&worker->random, random_log_uniform);
    object_ref *table = fill_table(script);
    size_t next = 0;
    worker_start(worker);
    do {
        for (size_t i = 0; i < CHUNK_STEPS; i++) {
            uint64_t start = now_ns();
            play(table, script + next + i, 1);
            uint64_t end = now_ns();
            if (worker->timing)
                histogram_add(latencies, end - start);
        }
        next = (next + CHUNK_STEPS) % SCRIPT_STEPS;
    } while (worker_continues(worker, CHUNK_STEPS));
    worker_finish(worker);
    empty_table(table);
}

void run_latency(void)
{
    unsigned workers = (unsigned)option("workers");
    struct histogram *latencies = shared_memory(workers * sizeof *latencies);
    crew_run(workers, replace_timed, latencies);
    for (unsigned i = 1; i < workers; i++)
        histogram_merge(&latencies[0], &latencies[i]);
    histogram_answer(&latencies[0]);

    struct histogram *empty = shared_memory(sizeof *empty);
    for (size_t i = 0; i < SCRIPT_STEPS; i++) {
        uint64_t start = now_ns();
        histogram_add(empty, now_ns() - start);
    }
    answer("clock_ns", histogram_quantile(empty, 0.5));
}

/* After Larson and Krishnan's server: a thread serves one table for a while and exits, and the
 * table passes to another worker, which frees what the dead thread allocated. */
struct exchange {
    _Atomic(object_ref *) spare;
    object_ref *tables[]; /* one for each worker; mapped before the fork, so all can use them */
};

struct shift {
    const struct step *script;
    object_ref *table;
};

static void *serve_shift(void *argument)
{
    const struct shift *shift = argument;
    play(shift->table, shift->script, SCRIPT_STEPS);
    return NULL;
}

static void larson(struct worker *worker)
{
    struct exchange *exchange = worker->context;
    struct shift shift = {draw_script(&worker->random, random_uniform),
                          exchange->tables[worker->index]};
    worker_start(worker);
    do {
        pthread_t thread;
        if (pthread_create(&thread, NULL, serve_shift, &shift) != 0)
            fail("cannot start a thread");
        pthread_join(thread, NULL);
        shift.table = atomic_exchange(&exchange->spare, shift.table);
    } while (worker_continues(worker, SCRIPT_STEPS));
    worker_finish(worker);
    empty_table(shift.table);
}

void run_larson(void)
{
    unsigned workers = (unsigned)option("workers");
    uint64_t random = 0;
    const struct step *script = draw_script(&random, random_uniform);
    struct exchange *exchange = shared_memory(sizeof *exchange + workers * sizeof(object_ref *));
    exchange->spare = fill_table(script);
    for (unsigned i = 0; i < workers; i++)
        exchange->tables[i] = fill_table(script);
    crew_run(workers, larson, exchange);
    empty_table(exchange->spare);
}

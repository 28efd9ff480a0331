/* Programs that use malloc in ways that the Debian ones do not: from many threads, from threads and
 * processes that soon end, and for arrays that stay mostly untouched. The allocator is chosen with
 * LD_PRELOAD. Each answers with a checksum of what it read back, which no allocator may change. */
#include "tools/bench/harness/child.h"
#include "tools/bench/harness/harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

enum { LEAST_SIZE = 16, MOST_SIZE = 1024, SIZES = 1 << 12, MAX_AT_ONCE = 64, LOOKUPS = 100 };

/* Drawn once, so that the programs spend their time on their objects. */
static uint16_t sizes[SIZES];

struct record {
    uint32_t size, mark;
    char text[];
};

static void *checked(void *object)
{
    if (!object)
        fail("out of memory");
    return object;
}

/* Allocates a record of a random size, and writes all of it. */
static struct record *record_make(uint64_t *random)
{
    uint64_t drawn = random_next(random);
    uint32_t size = sizes[drawn % SIZES];
    struct record *record = checked(malloc(size));
    *record = (struct record){size, (uint32_t)(drawn / SIZES)};
    memset(record->text, (char)drawn, size - sizeof *record);
    return record;
}

static uint32_t record_read(const struct record *record)
{
    return record->mark + (uint8_t)record->text[record->size - sizeof *record - 1];
}

static uint32_t record_drop(struct record *record)
{
    uint32_t sum = record_read(record);
    free(record);
    return sum;
}

static struct record **table_make(size_t count, uint64_t *random)
{
    struct record **table = checked(calloc(count, sizeof(struct record *)));
    for (size_t i = 0; i < count; i++)
        table[i] = record_make(random);
    return table;
}

static uint32_t table_drop(struct record **table, size_t count)
{
    uint32_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += record_drop(table[i]);
    free(table);
    return sum;
}

/* What one thread is given, and what it leaves. */
struct job {
    _Alignas(APART) pthread_t thread;
    uint64_t seed;
    size_t count;
    struct record **table;
    uint32_t sum;
};

static void job_start(struct job *job, void *(*body)(void *))
{
    if (pthread_create(&job->thread, NULL, body, job) != 0)
        fail("cannot start a thread");
}

static size_t at_once(void)
{
    if (option("at_once") < 1 || option("at_once") > MAX_AT_ONCE)
        fail("at_once must be from 1 to %d", MAX_AT_ONCE);
    return option("at_once");
}

/* Replaces as many records as the table has, each chosen at random. */
static void *replace_records(void *argument)
{
    struct job *job = argument;
    if (!job->table)
        job->table = table_make(job->count, &job->seed);
    for (size_t step = 0; step < job->count; step++) {
        struct record **place = &job->table[random_next(&job->seed) % job->count];
        job->sum += record_drop(*place);
        *place = record_make(&job->seed);
    }
    return NULL;
}

/* Each generation of threads takes over the tables of the one before, which has exited. */
static void run_relay(void)
{
    static struct job jobs[MAX_AT_ONCE];
    size_t threads = at_once();
    uint32_t sum = 0;
    for (size_t i = 0; i < threads; i++)
        jobs[i] = (struct job){.seed = i << 32, .count = option("objects")};
    for (uint64_t left = option("generations"); left > 0; left--) {
        for (size_t i = 0; i < threads; i++)
            job_start(&jobs[i], replace_records);
        for (size_t i = 0; i < threads; i++)
            pthread_join(jobs[i].thread, NULL);
    }
    for (size_t i = 0; i < threads && jobs[i].table; i++)
        sum += jobs[i].sum + table_drop(jobs[i].table, jobs[i].count);
    answer("checksum", sum);
}

/* Builds a table and frees it. The reply is freed by whoever joins the thread. */
static void *serve_request(void *argument)
{
    struct job *job = argument;
    struct record **table = table_make(job->count, &job->seed);
    struct record *reply = record_make(&job->seed);
    reply->mark += table_drop(table, job->count);
    return reply;
}

/* A server that starts a thread for each request. */
static void run_threads(void)
{
    static struct job jobs[MAX_AT_ONCE];
    size_t window = at_once();
    size_t requests = option("requests");
    size_t objects = option("objects");
    uint32_t sum = 0;
    for (size_t i = 0; i < requests + window; i++) {
        struct job *job = &jobs[i % window];
        void *reply;
        if (i >= window && pthread_join(job->thread, &reply) == 0)
            sum += record_drop(reply);
        *job = (struct job){.seed = i << 32, .count = objects};
        if (i < requests)
            job_start(job, serve_request);
    }
    answer("checksum", sum);
}

struct server {
    struct record **table;
    size_t count;
    uint64_t request;
    _Atomic uint32_t *sum; /* in shared memory */
};

/* A worker only reads its parent's objects, so it cannot tell whether they are copies. */
static void *serve_in_child(void *argument)
{
    const struct server *server = argument;
    struct job job = {.seed = server->request << 32, .count = option("objects")};
    uint32_t sum = record_drop(serve_request(&job));
    for (size_t i = 0; i < LOOKUPS; i++)
        sum += record_read(server->table[random_next(&job.seed) % server->count]);
    atomic_fetch_add(server->sum, sum);
    return NULL;
}

/* A server that loads a table, and then forks a worker for each request. */
static void run_forks(void)
{
    uint64_t random = 0;
    size_t window = at_once();
    size_t requests = option("requests");
    struct server server = {.count = option("loaded"), .sum = shared_memory(sizeof *server.sum)};
    server.table = table_make(server.count, &random);
    for (; server.request < requests + window; server.request++) {
        if (server.request >= window)
            child_join(-1);
        if (server.request < requests)
            child_start(serve_in_child, &server);
    }
    answer("checksum", *server.sum + table_drop(server.table, server.count));
}

/* Arrays that are sized for the worst case. Each gets a short run of entries at its start and a few
 * anywhere, and each entry leads to a record. */
static void run_sparse(void)
{
    enum { ENTRIES_PER_SCATTERED = 256 };
    struct record **arrays[MAX_AT_ONCE];
    size_t count = at_once();
    size_t length = option("mib") * MIB / sizeof(struct record *);
    size_t used = option("objects");
    uint64_t random = 0;
    uint32_t sum = 0;
    if (used >= length)
        fail("the arrays have room for only %zu objects", length);
    for (size_t i = 0; i < count; i++)
        arrays[i] = checked(malloc(length * sizeof(struct record *)));
    for (size_t entry = 0; entry < used; entry++) {
        for (size_t i = 0; i < count; i++) {
            arrays[i][entry] = record_make(&random);
            if (entry % ENTRIES_PER_SCATTERED == 0)
                arrays[i][used + random_next(&random) % (length - used)] = arrays[i][entry];
        }
    }
    for (size_t i = 0; i < count; i++)
        sum += table_drop(arrays[i], used);
    answer("checksum", sum);
}

static const struct command commands[] = {
    {"relay", run_relay, "generations=15 at_once=16 objects=10000"},
    {"threads", run_threads, "requests=5000 at_once=8 objects=200"},
    {"forks", run_forks, "requests=150 at_once=2 objects=2000 loaded=20000"},
    {"sparse", run_sparse, "at_once=4 mib=64 objects=20000"},
};

int main(int argc, char **argv)
{
    const struct command *command = command_parse(argc, argv, commands, COUNT_OF(commands));
    uint64_t random = 1;
    for (size_t i = 0; i < SIZES; i++)
        sizes[i] = (uint16_t)random_log_uniform(&random, LEAST_SIZE, MOST_SIZE);
    command->run();
    answer_print();
    return 0;
}

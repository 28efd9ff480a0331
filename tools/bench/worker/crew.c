/* Starts workers, keeps them in step and adds up what they did. */
#include "crew.h"

#include "allocator.h"
#include "tools/bench/harness/child.h"

#include <pthread.h>
#include <stdatomic.h>

enum { MAX_WORKERS = 256 };

struct crew {
    unsigned count;
    void (*body)(struct worker *);
    uint64_t warm_ns, timed_ns, step_quota;
    pthread_barrier_t barrier;
    _Atomic uint64_t start_ns; /* set by the first worker past the barrier */
    struct worker workers[MAX_WORKERS];
};

void worker_start(struct worker *worker)
{
    struct crew *crew = worker->crew;
    pthread_barrier_wait(&crew->barrier);
    uint64_t unset = 0;
    worker->started_ns = now_ns();
    worker->timing = crew->step_quota != 0;
    atomic_compare_exchange_strong(&crew->start_ns, &unset, worker->started_ns);
}

bool worker_continues(struct worker *worker, uint64_t steps)
{
    struct crew *crew = worker->crew;
    uint64_t now = now_ns();
    uint64_t warm_until = crew->start_ns + crew->warm_ns;
    if (!worker->timing) {
        worker->timing = now >= warm_until;
        worker->started_ns = now;
        return true;
    }
    worker->steps += steps;
    worker->ended_ns = now;
    return crew->step_quota ? worker->steps < crew->step_quota : now < warm_until + crew->timed_ns;
}

void worker_finish(struct worker *worker)
{
    pthread_barrier_wait(&worker->crew->barrier);
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    if (worker->crew->count <= cpu_count())
        pin_to_cpu(worker->index);
    worker->crew->body(worker);
    return NULL;
}

static void run_processes(struct crew *crew)
{
    for (unsigned i = 0; i < crew->count; i++)
        child_start(work, &crew->workers[i]);
    for (unsigned i = 0; i < crew->count; i++)
        child_join(-1);
}

static void run_threads(struct crew *crew)
{
    pthread_t threads[MAX_WORKERS];
    unsigned count = crew->count;
    for (unsigned i = 0; i < count; i++)
        if (pthread_create(&threads[i], NULL, work, &crew->workers[i]) != 0)
            fail("cannot start a thread");
    for (unsigned i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
}

/* The time runs from the first worker's start to the last one's end. Workers that count no steps,
 * such as the receiver of a handoff, are left out. */
static void answer_for(const struct crew *crew)
{
    uint64_t first_start = UINT64_MAX;
    uint64_t last_end = 0;
    double steps = 0;
    double counting = 0;
    for (const struct worker *each = crew->workers; each < crew->workers + crew->count; each++) {
        if (each->steps == 0)
            continue;
        first_start = each->started_ns < first_start ? each->started_ns : first_start;
        last_end = each->ended_ns > last_end ? each->ended_ns : last_end;
        steps += (double)each->steps;
        counting++;
    }
    double elapsed = (double)(last_end - first_start);
    answer("ns", elapsed * counting / steps);
    answer("steps", steps);
    answer("steps_per_second", steps / elapsed * NS_PER_SECOND);
}

void crew_run(unsigned count, void (*body)(struct worker *), void *context)
{
    if (count < 1 || count > MAX_WORKERS)
        fail("workers must be from 1 to %d", MAX_WORKERS);
    struct crew *crew = shared_memory(sizeof *crew);
    crew->count = count;
    crew->body = body;
    crew->warm_ns = option("warm_ms") * NS_PER_MS;
    crew->timed_ns = option("ms") * NS_PER_MS;
    crew->step_quota = option("steps");
    pthread_barrierattr_t between_processes;
    pthread_barrierattr_init(&between_processes);
    pthread_barrierattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(&crew->barrier, &between_processes, count);
    for (unsigned i = 0; i < count; i++)
        crew->workers[i] =
            (struct worker){.index = i, .random = i + 1, .context = context, .crew = crew};

    if (count == 1)
        body(&crew->workers[0]);
    else if (allocator_is_shared)
        run_processes(crew);
    else
        run_threads(crew);
    answer_for(crew);
}

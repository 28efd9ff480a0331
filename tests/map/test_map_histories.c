/* Concurrent histories against a plain model. Workers call at random on a few keys, and note when
 * each call began and ended. There must be an order of the calls that keeps to those times and in
 * which the model gives the same results.
 *
 * A timer makes the workers yield at random instructions, so that they interleave on any number of
 * processors. Their other keys keep the segments growing, splitting and shrinking. */
#include "tests/support/maps.h"

#include <sched.h>
#include <stdatomic.h>
#include <sys/time.h>

enum {
    WORKERS = 3,
    KEYS = 3,
    CALLS = 1000,
    OTHER_KEYS = 400, /* of each worker */
    YIELD_US = 50,
    MOST_STATES = 1 << 14,
    SAMPLE_ROUNDS = 4,
    SOAK_ROUNDS = 3000,
};

enum kind { GET, TAKE, SET, ADD, REMOVE, INCR, CAS, CLEAR, KINDS };

struct call {
    enum kind kind;
    uint64_t key;
    struct versioned value, expected;
    uint64_t began, ended;
    int error;
    struct versioned result;
};

struct history {
    _Atomic uint64_t clock;
    _Atomic unsigned ready;
    struct call calls[WORKERS][CALLS];
};

static const struct versioned absent = {NO_VERSION, 0};

static bool is_same(struct versioned a, struct versioned b)
{
    return a.version == b.version && a.size == b.size;
}

/* ---- The model ---- */

struct state {
    uint64_t done[WORKERS]; /* calls */
    struct versioned values[KEYS];
};

/* Gives the errno that the call must have had, and sets what it must have read. */
static int apply(const struct call *call, struct versioned *values, struct versioned *result)
{
    struct versioned *value = &values[call->key], old = *value;
    bool is_there = old.version != NO_VERSION;
    *result = call->kind == GET || call->kind == TAKE ? old : absent;
    if (call->kind == ADD && is_there)
        return EEXIST;
    if (call->kind == REMOVE && !is_there)
        return ENOENT;
    if (call->kind == CAS && !is_same(old, call->expected))
        return EAGAIN;
    if (call->kind == INCR && is_there && old.size != sizeof(int64_t))
        return EINVAL;
    if (call->kind == INCR)
        *result = *value = (struct versioned){(is_there ? old.version : 0) + 1, sizeof(int64_t)};
    if (call->kind == SET || call->kind == ADD || call->kind == CAS)
        *value = call->value;
    if (call->kind == TAKE || call->kind == REMOVE)
        *value = absent;
    for (unsigned key = 0; call->kind == CLEAR && key < KEYS; key++)
        values[key] = absent;
    return 0;
}

/* Lets a worker's next call take effect, if the times and the model allow. */
static bool advance(const struct history *history, struct state *state, unsigned worker)
{
    if (state->done[worker] == CALLS)
        return false;
    const struct call *call = &history->calls[worker][state->done[worker]++];
    struct versioned result;
    for (unsigned other = 0; other < WORKERS; other++)
        if (state->done[other] < CALLS &&
            history->calls[other][state->done[other]].ended < call->began)
            return false;
    return apply(call, state->values, &result) == call->error && is_same(result, call->result);
}

/* A search by breadth, over the states that so many calls can lead to. */
static bool is_linearizable(const struct history *history)
{
    static struct state levels[2][MOST_STATES];
    size_t count = 1;
    levels[0][0] = (struct state){.values = {absent, absent, absent}};
    for (unsigned level = 0; level < WORKERS * CALLS && count > 0; level++) {
        struct state *next = levels[(level + 1) % 2];
        size_t next_count = 0;
        for (size_t i = 0; i < count * WORKERS; i++) {
            size_t same = 0;
            next[next_count] = levels[level % 2][i / WORKERS];
            if (!advance(history, &next[next_count], (unsigned)(i % WORKERS)))
                continue;
            while (memcmp(&next[same], &next[next_count], sizeof *next) != 0)
                same++;
            next_count += same == next_count;
            require(next_count < MOST_STATES);
        }
        count = next_count;
    }
    return count > 0;
}

/* ---- The workers ---- */

static shm_heap *heap;
static shm_ref map;

static int compare_and_set(const struct call *call)
{
    static char old[KIB];
    struct shm_map_value expected = {.data = old, .size = call->expected.size};
    if (expected.size > 0)
        memcpy(old, value_for(call->key, call->expected), expected.size);
    struct shm_map_value desired = {value_for(call->key, call->value), call->value.size, 0, 0};
    return shm_map_cas(heap, map, KEY(call->key), expected.size ? &expected : NULL, &desired, 0);
}

static int perform(struct call *call)
{
    int64_t sum;
    switch (call->kind) {
    case GET:
    case TAKE:
        call->result = fetch_version(heap, map, call->key, call->kind == TAKE ? SHM_MAP_TAKE : 0);
        return 0;
    case SET:
        return try_store(heap, map, call->key, call->value, 0);
    case ADD:
        return shm_map_add(heap, map, KEY(call->key), value_for(call->key, call->value),
                           call->value.size, 0);
    case REMOVE:
        return shm_map_remove(heap, map, KEY(call->key));
    case INCR:
        if (shm_map_incr(heap, map, KEY(call->key), 1, &sum) != 0)
            return -1;
        call->result = (struct versioned){sum, sizeof sum};
        return 0;
    case CAS:
        return compare_and_set(call);
    default:
        return shm_map_clear(heap, map);
    }
}

/* The timer is set afresh each time, so the worker gets on however long a signal takes. */
static void yield(int signal)
{
    int saved = errno;
    (void)signal;
    sched_yield();
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = YIELD_US}, NULL);
    errno = saved;
}

static void work(struct history *history, unsigned worker, struct random random, bool clears)
{
    struct versioned seen[KEYS] = {absent, absent, absent};
    require_ok(
        sigaction(SIGALRM, &(struct sigaction){.sa_handler = yield, .sa_flags = SA_RESTART}, NULL));
    require_ok(shm_flush(heap));
    for (history->ready++; history->ready < WORKERS;)
        sched_yield();
    yield(0);
    for (unsigned i = 0; i < CALLS; i++) {
        struct call *call = &history->calls[worker][i];
        uint64_t key = random_below(&random, KEYS),
                 other = KEYS + worker + i % OTHER_KEYS * WORKERS;
        bool is_clear = clears && random_below(&random, 100) == 0;
        *call = (struct call){
            .kind = is_clear ? CLEAR : (enum kind)random_below(&random, CLEAR),
            .key = key,
            .value = {(int64_t)(i * WORKERS + worker) << 16,
                      random_below(&random, 2) ? 8 : 8 + random_below(&random, 500)},
            .expected = seen[key],
            .result = absent,
            .began = ++history->clock,
        };
        call->error = perform(call) == 0 ? 0 : errno;
        call->ended = ++history->clock;
        seen[key] = call->kind == SET ? call->value : call->result;

        if (i / OTHER_KEYS % 2 == 0)
            store(heap, map, other, i, 24);
        else
            require(fetch_version(heap, map, other, SHM_MAP_TAKE).version == i - OTHER_KEYS ||
                    clears);
    }
}

static void record_history(struct history *history, unsigned round)
{
    pid_t workers[WORKERS];
    /* Every other map is a cache that is too big to evict, so that hits write to the cells. */
    map = require_ref(shm_map_new(heap, round % 2 * GIB));
    history->ready = 0;
    for (unsigned i = 0; i < WORKERS; i++) {
        IN_CHILD (workers[i])
            work(history, i, random_stream(round * WORKERS + i), round % 4 >= 2);
    }
    for (unsigned i = 0; i < WORKERS; i++)
        child_join(workers[i]);
    require_map_whole(heap, map);
    require_ok(shm_release(heap, map));
}

START_TEST(concurrent_histories_agree_with_a_plain_model)
{
    struct history *history = shared_memory(sizeof *history);
    uint64_t overlapped = 0;
    heap = heap_start("64M");
    for (unsigned round = 0; round < (soaking() ? SOAK_ROUNDS : SAMPLE_ROUNDS); round++) {
        record_history(history, round);
        require_msg(is_linearizable(history), "no order explains the calls of round %u", round);
        for (const struct call *call = history->calls[0]; call < history->calls[0] + CALLS; call++)
            overlapped += call->ended > call->began + 1;
    }
    require_msg(overlapped > 0, "the workers never overlapped");

    /* The search is not satisfied with just anything. */
    history->calls[0][CALLS / 2] =
        (struct call){GET, .began = history->calls[0][CALLS / 2].began,
                      .ended = history->calls[0][CALLS / 2].ended, .result = {-1, sizeof(int64_t)}};
    require(!is_linearizable(history));
    require_ok(shm_collect(heap));
    require_eq(stats_of(heap).live_objects, 0);
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS("map histories", concurrent_histories_agree_with_a_plain_model);
}

/* Choosing among the features of the load, and what they share. */
#include "tests/crash/accounting.h" /* first, since it has parameters called `heap` */

#include "tests/victims/load.h"

enum { MOST_FEATURES = 32, DEEPEST = 3, OPERATIONS_PER_TICK = 8, MOST_REAPINGS = 10 };

/* In a heap of this size, the load's objects take far less than the limit. */
#define ROOMY (256 * MIB)

shm_heap *heap;
size_t load_limit;

static struct feature features[MOST_FEATURES];
static unsigned weights[MOST_FEATURES]; /* in this round */
static unsigned feature_count, total_weight;
static atomic_int *objects_at_risk;
static _Thread_local unsigned depth;

/* ---- Rounds ---- */

void load_add(struct feature feature)
{
    require(feature_count < MOST_FEATURES);
    features[feature_count++] = feature;
}

void load_set_up(const char *names, bool some)
{
    do {
        total_weight = 0;
        for (unsigned i = 0; i < feature_count; i++) {
            bool is_in = (!names || strstr(names, features[i].name)) && (!some || one_in(3));
            total_weight += weights[i] = is_in ? features[i].weight : 0;
        }
    } while (some && total_weight < USUAL);
    require_msg(total_weight > 0, "no feature is named in \"%s\"", names);
    objects_at_risk = shared_memory(sizeof *objects_at_risk);
    for (unsigned i = 0; i < feature_count; i++)
        if (weights[i] && features[i].set_up)
            features[i].set_up();
}

const char *load_names(void)
{
    const char *names = "";
    for (unsigned i = 0; i < feature_count; i++)
        if (weights[i])
            names = text_of("%s%s%s", names, *names ? ", " : "", features[i].name);
    return names;
}

void load_operate(void)
{
    unsigned chosen = 0;
    for (uint64_t left = below(total_weight); left >= weights[chosen]; chosen++)
        left -= weights[chosen];
    depth++;
    features[chosen].operate();
    depth--;
    if (one_in(OPERATIONS_PER_TICK))
        board->operations += OPERATIONS_PER_TICK;
}

static unsigned left_by_transactions;

static bool is_of_a_transaction(shm_ref ref)
{
    bool is = shm_usable_size(heap, ref) == TX_SIZE;
    left_by_transactions += is;
    return is;
}

/* The reaper comes by when a client dies. */
static void summon_reaper(void)
{
    pid_t child;
    IN_CHILD (child) {
        require_ok(shm_flush(heap));
    }
    child_join(child);
    wait_for_clients(heap, 1);
    require_ok(shm_collect(heap));
}

/* A stray object may contain a dead holder's mutex. What was allocated under that is freed only
 * after the stray has been. */
void load_audit(void)
{
    for (unsigned i = 0; i < feature_count; i++)
        if (weights[i] && features[i].audit)
            features[i].audit();
    unsigned strays = 0, reapings = 0;
    do {
        require_msg(reapings++ < MOST_REAPINGS, "transactions have leaked %u objects",
                    left_by_transactions);
        summon_reaper();
        left_by_transactions = 0;
        strays += free_strays(heap, is_of_a_transaction);
    } while (left_by_transactions > 0);
    require_msg((int)strays <= *objects_at_risk, "%u objects have leaked, and deaths explain %d",
                strays, *objects_at_risk);
    summon_reaper();
}

/* ---- Operations within operations ---- */

void meanwhile(unsigned most)
{
    for (uint64_t left = below(most + 1); left > 0 && depth < DEEPEST && board->is_stormy; left--)
        load_operate();
}

bool is_outermost(void)
{
    return depth == 1;
}

struct thread_start {
    void (*run)(void *);
    void *argument;
    uint64_t seed;
    unsigned depth;
};

static void *thread_main(void *argument)
{
    struct thread_start start = *(struct thread_start *)argument;
    free(argument);
    choices.state = start.seed;
    depth = start.depth;
    start.run(start.argument);
    return NULL;
}

pthread_t thread_start(void (*body)(void *), void *argument)
{
    pthread_t thread;
    struct thread_start *start = malloc(sizeof *start);
    require(start);
    *start = (struct thread_start){body, argument, random_next(&choices), depth};
    require_eq(pthread_create(&thread, NULL, thread_main, start), 0);
    return thread;
}

void thread_join(pthread_t thread)
{
    require_eq(pthread_join(thread, NULL), 0);
}

pid_t victim_fork(pid_t (*fork_call)(void))
{
    uint64_t seed = random_next(&choices);
    pid_t child = fork_call();
    require_msg(child >= 0, "fork: %m");
    if (child == 0)
        choices.state = seed;
    return child;
}

void victim_join(pid_t child)
{
    int status = child_wait(child);
    require_msg(status == 0 || status == KILLED_BY(SIGKILL), "a child ended with %d", status);
}

/* ---- Calls ---- */

shm_ref keep(shm_ref ref)
{
    require_ok(shm_root_set(heap, text_of("kept %zu", (size_t)ref), require_ref(ref)));
    require_ok(shm_release(heap, ref));
    return ref;
}

bool call_worked(const char *file, int line, const char *call, bool success, int excuse)
{
    if (success || (excuse && errno == excuse))
        return success;
    bool may_be_short = load_limit < ROOMY || shm_last_shortage() == SHM_SHORTAGE_HELD_UP;
    require_succeeded(file, line, call, errno == ENOMEM && may_be_short);
    return false;
}

void risk_objects(int change)
{
    *objects_at_risk += change;
}

/* ---- Contents ---- */

size_t some_size(void)
{
    size_t largest = !one_in(16) ? 256 : load_limit < 16 * MIB ? load_limit / 16 : MIB;
    size_t size = sizeof(shm_ref) + sizeof(struct label) + random_size(&choices, largest);
    return size > TX_SIZE / 2 && size < 2 * TX_SIZE ? size + 2 * TX_SIZE : size;
}

void label_write(shm_ref at, size_t size, uint64_t tag)
{
    *(struct label *)shm_ptr(heap, at) = (struct label){tag, size};
    stamp(heap, at + sizeof(struct label), size - sizeof(struct label), tag + size);
}

uint64_t label_check(shm_ref at)
{
    struct label label = *(struct label *)shm_ptr(heap, at);
    require_msg(
        label.size >= sizeof label && label.size <= 2 * MIB &&
            has_stamp(heap, at + sizeof label, label.size - sizeof label, label.tag + label.size),
        "the bytes at %#zx have been overwritten", (size_t)at);
    return label.tag;
}

static shm_ref bare_parcel_new(uint64_t tag)
{
    size_t size = some_size();
    shm_ref parcel = shm_new(heap, size, 1);
    if (WORKED(parcel != 0)) {
        require(is_zeroed(heap, parcel, size));
        label_write(parcel + sizeof(shm_ref), size - sizeof(shm_ref), tag);
    }
    return parcel;
}

shm_ref parcel_new(uint64_t tag)
{
    shm_ref parcel = bare_parcel_new(tag);
    shm_ref inner = parcel && one_in(2) ? bare_parcel_new(~tag) : 0;
    if (inner) {
        require_ok(shm_store(heap, parcel, 0, inner));
        require_ok(shm_release(heap, inner));
    }
    return parcel;
}

static uint64_t bare_parcel_check(shm_ref parcel)
{
    require_msg(shm_lifetime_of(heap, parcel) == SHM_LIFETIME_COLLECTED,
                "the object at %#zx was collected while it could be reached", (size_t)parcel);
    return label_check(parcel + sizeof(shm_ref));
}

uint64_t parcel_check(shm_ref parcel)
{
    uint64_t tag = bare_parcel_check(parcel);
    shm_ref inner = shm_load(heap, parcel, 0);
    require_msg(!inner || bare_parcel_check(inner) == ~tag, "the object at %#zx has been replaced",
                (size_t)inner);
    return tag;
}

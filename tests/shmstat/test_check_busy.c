/* The verifier raises no false alarm, whatever the clients are doing, and random bytes neither
 * crash nor hang shmstat. */
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#include "heap/page/pages.h"
#include "inspect/verify.h"
#include "tests/support/sample_heap.h"
#include "tests/support/threads.h"

enum { WORKERS = 3, SOAK_FACTOR = 10, OS_PAGE = 4096 };

static int scaled(int rounds)
{
    return soaking() ? rounds * SOAK_FACTOR : rounds;
}

static struct verdict require_no_damage(struct heap *heap)
{
    struct verdict verdict;
    require_ok(verify_heap(heap, VERIFY_USUAL, &verdict));
    require_msg(verdict.damage.count == 0, "%s", verdict.damage.texts[0]);
    return verdict;
}

static void require_fully_checked(struct heap *heap)
{
    struct verdict verdict = require_no_damage(heap);
    require_msg(verdict.unchecked.count == 0, "%s", verdict.unchecked.texts[0]);
}

/* Goes through every kind of transaction once. */
static void use_everything(const struct sample_heap *sample, struct random *random)
{
    shm_heap *heap = sample->handle;
    const char name[] = {(char)('a' + random_below(random, 26)), '\0'};
    shm_ref small = require_ref(shm_alloc(heap, 16 * KIB));
    shm_ref large = require_ref(shm_alloc(heap, 40 * KIB + random_below(random, 3 * MIB)));
    large = require_ref(shm_realloc(heap, large, 36 * KIB));
    shm_ref node = require_ref(shm_new(heap, 2048, 1));
    shm_ref tiny = require_ref(shm_new(heap, 4, 0));
    require_ok(shm_store(heap, node, 0, tiny));
    require_ok(shm_set_finalizer(heap, node, sample->channel));
    require_ok(shm_root_set(heap, name, node));
    shm_chan_send(heap, sample->channel, tiny, 0);
    for (shm_ref message; (message = shm_chan_recv(heap, sample->channel, 0));)
        require_ok(shm_release(heap, message));
    shm_region *region = shm_region_new(heap);
    require_ref(shm_region_alloc(region, 100));

    require_ok(shm_region_free(region));
    require_ok(shm_root_set(heap, name, 0));
    if (random_below(random, 8) != 0)
        require_ok(shm_set_finalizer(heap, node, 0));
    require_ok(shm_release(heap, node));
    require_ok(shm_release(heap, tiny));
    require_ok(shm_free(heap, large));
    require_ok(shm_free(heap, small));
    require_ok(shm_flush(heap));
}

static void *churn_briefly(void *heap)
{
    churn(heap, 0, 50);
    return NULL;
}

static pid_t start_worker(const struct sample_heap *sample, uint64_t stream)
{
    pid_t worker;
    IN_CHILD (worker) {
        for (struct random random = random_stream(stream);;) {
            use_everything(sample, &random);
            if (random_below(&random, 100) == 0)
                thread_join(thread_start(churn_briefly, sample->handle));
        }
    }
    return worker;
}

static pid_t keep_broker_busy(shm_heap *heap)
{
    pid_t child;
    IN_CHILD (child) {
        for (;;) {
            shm_collect(heap);
            shm_trim(heap);
        }
    }
    return child;
}

START_TEST(a_busy_heap_raises_no_alarm)
{
    struct sample_heap sample = sample_heap_start("--limit 4G");
    pid_t collector = keep_broker_busy(sample.handle);
    pid_t workers[WORKERS];
    for (uint64_t i = 0; i < WORKERS; i++)
        workers[i] = start_worker(&sample, i);

    for (int64_t round = 0, end = now_ms() + scaled(2000); now_ms() < end; round++) {
        require_no_damage(sample.heap);
        if (round % 50 == 0)
            require_heap_sound();
    }
    for (int i = 0; i < WORKERS; i++)
        child_kill(workers[i]);
    child_kill(collector);
    require_no_damage(sample.heap);
}
END_TEST

/* Several are stopped at once, and the rest work around them and leave things for a sweep. */
START_TEST(workers_that_are_stopped_and_killed_raise_no_alarm_and_leave_nothing_behind)
{
    require_ok(setenv("SHM_PROFILE_INTERVAL", "4K", 1));
    struct sample_heap sample = sample_heap_start("--limit 4G");
    struct random random = random_stream(WORKERS);
    pid_t collector = keep_broker_busy(sample.handle);
    pid_t workers[WORKERS];
    for (uint64_t i = 0; i < WORKERS; i++)
        workers[i] = start_worker(&sample, i);

    for (uint64_t round = 0; round < (uint64_t)scaled(60); round++) {
        for (int i = 0; i < WORKERS; i++) {
            usleep((useconds_t)random_below(&random, 2000));
            child_stop(workers[i]);
        }
        require_no_damage(sample.heap);
        child_kill(workers[round % WORKERS]);
        require_no_damage(sample.heap);
        workers[round % WORKERS] = start_worker(&sample, WORKERS + 1 + round);
        for (int i = 0; i < WORKERS; i++)
            require_ok(kill(workers[i], SIGCONT));
    }
    for (int i = 0; i < WORKERS; i++)
        child_kill(workers[i]);
    child_kill(collector);
    run_ok("shmctl trim");
    struct outcome strict = run("shmstat --check --strict");
    require_msg(strict.status == 0, "%s", strict.out);
}
END_TEST

START_TEST(damage_is_found_on_a_busy_heap)
{
    struct sample_heap sample = sample_heap_start("--limit 4G");
    pid_t worker = start_worker(&sample, 0);
    span_of(&sample, sample.large)->div_magic = 1;
    WAIT_UNTIL(strstr(run("shmstat --check").out, "damaged: span"));
    child_kill(worker);
}
END_TEST

/* Replaces libc's. The vDSO reads the clock again whenever it ticks meanwhile, so a process that is
 * stepped slowly would never get out. */
int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    return (int)syscall(SYS_clock_gettime, clock_id, tp);
}

/* False once the child has stopped itself. */
static bool single_step(pid_t child)
{
    int status;
    require_eq(ptrace(PTRACE_SINGLESTEP, child, NULL, NULL), 0);
    require_eq(waitpid(child, &status, 0), child);
    require(WIFSTOPPED(status) && (WSTOPSIG(status) == SIGTRAP || WSTOPSIG(status) == SIGSTOP));
    return WSTOPSIG(status) == SIGTRAP;
}

START_TEST(a_client_stopped_at_any_instruction_raises_no_alarm)
{
#ifdef __SANITIZE_ADDRESS__
    SKIP_TEST("a sanitized build takes too many steps");
#endif
    struct sample_heap sample = sample_heap_still();
    struct random random = random_stream(0);
    pid_t child;
    int status;
    IN_CHILD (child) {
        use_everything(&sample, &random);
        if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0) {
            raise(SIGSTOP);
            use_everything(&sample, &random);
            raise(SIGSTOP);
        }
    }
    require_eq(waitpid(child, &status, 0), child);
    if (!WIFSTOPPED(status))
        SKIP_TEST("ptrace is not allowed");

    unsigned in_transactions = 0;
    while (single_step(child)) {
        if (!soaking() && random_below(&random, 40) != 0)
            continue;
        require_fully_checked(sample.heap);
        in_transactions += sample.heap->header->shards[0].undo.count > 0;
    }
    require(in_transactions > 0);
    child_kill(child);
}
END_TEST

START_TEST(a_stopped_or_dead_holder_of_a_shard_holds_up_no_view)
{
    struct sample_heap sample = sample_heap_still();
    struct heap *heap = sample.heap;
    pid_t child;
    IN_CHILD (child) {
        require_ref(shm_alloc(sample.handle, 1));
        struct shard_tx tx;
        require(shard_tx_begin_in(heap, 0, &tx));
        require(pages_take(&tx, &heap->objects, pages_find(&tx, &heap->objects, 9000, 1), 9000,
                           PAST_LIMIT));
        raise(SIGSTOP);
    }
    require_eq(waitpid(child, NULL, WUNTRACED), child);
    uint64_t entries = heap->header->shards[0].undo.count;
    for (const char *const *view = every_view; *view; view++)
        run_ok("shmstat --pid %d %s", getpid(), *view);
    require_fully_checked(heap);
    child_kill(child);
    require_fully_checked(heap);
    require(entries > 0 && heap->header->shards[0].undo.count == entries);
}
END_TEST

/* The offsets of the pages that hold records, and a copy of each. */
struct backup {
    size_t count;
    off_t offsets[256];
    char pages[256][OS_PAGE];
};

static void back_up(const struct heap *heap, struct backup *backup)
{
    for (off_t at = 0; (at = lseek(heap->fd, at, SEEK_DATA)) >= 0; at += OS_PAGE) {
        if ((uint64_t)at - OBJECTS_OFFSET < heap->capacity)
            continue;
        require(backup->count < COUNT_OF(backup->offsets));
        backup->offsets[backup->count] = at;
        memcpy(backup->pages[backup->count++], heap->base + at, OS_PAGE);
    }
}

/* Most of the tables are zero, so words that are not are chosen more often. */
static void scribble(struct heap *heap, const struct backup *backup, struct random *random)
{
    for (;;) {
        uint64_t offset = (uint64_t)backup->offsets[random_below(random, backup->count)] +
                          random_below(random, OS_PAGE / sizeof(uint32_t)) * sizeof(uint32_t);
        uint32_t *word = (uint32_t *)(heap->base + offset);
        if (offset < sizeof(struct identity) || (*word == 0 && random_below(random, 100) != 0))
            continue;
        *word = (uint32_t)random_next(random) >> random_below(random, 32);
        return;
    }
}

static void require_every_view_ends(void)
{
    for (const char *const *view = every_view; *view; view++) {
        struct outcome outcome = run("shmstat --pid %d %s", getpid(), *view);
        require_msg(outcome.status <= 1 && !strstr(outcome.err, "Sanitizer") &&
                        !strstr(outcome.err, "runtime error"),
                    "shmstat %s ended with %d: %s", *view, outcome.status, outcome.err);
    }
}

START_TEST(random_bytes_over_the_records_neither_crash_nor_hang_any_view)
{
    static struct backup backup;
    struct sample_heap sample = sample_heap_still();
    struct random random = random_stream(0);
    back_up(sample.heap, &backup);
    for (int round = 0; round < scaled(12); round++) {
        for (unsigned words = 1U << round % 12; words > 0; words--)
            scribble(sample.heap, &backup, &random);
        require_every_view_ends();
        for (size_t i = 0; i < backup.count; i++)
            memcpy(sample.heap->base + backup.offsets[i], backup.pages[i], OS_PAGE);
    }
    require_fully_checked(sample.heap);

    for (size_t i = 0; i < backup.count; i++)
        for (size_t at = i == 0 ? sizeof(struct identity) : 0; at < OS_PAGE; at++)
            sample.heap->base[(size_t)backup.offsets[i] + at] = (char)random_next(&random);
    require_every_view_ends();
    struct outcome outcome = run("shmstat --check --pid %d", getpid());
    require_eq(outcome.status, 1);
    require_contains(outcome.out, "The check stopped here");
}
END_TEST

int main(void)
{
    return RUN_TESTS("check busy", a_busy_heap_raises_no_alarm,
                     workers_that_are_stopped_and_killed_raise_no_alarm_and_leave_nothing_behind,
                     damage_is_found_on_a_busy_heap,
                     a_client_stopped_at_any_instruction_raises_no_alarm,
                     a_stopped_or_dead_holder_of_a_shard_holds_up_no_view,
                     random_bytes_over_the_records_neither_crash_nor_hang_any_view);
}

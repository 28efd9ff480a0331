/* Workers and the broker are killed at random under a mixed load. After each round of kills the
 * heap is audited, and at the end the allocator must hold no more than it did at the start. */
#include "client/handle/handle.h"
#include "heap/base/gc.h"
#include "heap/base/mailbox.h"
#include "tests/crash/accounting.h"
#include "tests/crash/load.h"

#include <signal.h>

enum {
    SOAK_KILLS = 100000,
    SAMPLE_KILLS = 1000,
    KILLS_PER_ROUND = 200,
    KILLS_PER_BROKER = 100,
    KILLS_PER_REPORT = 10000,
    MOST_OPERATIONS = 500, /* before a worker's fuse is lit */
    LONGEST_FUSE_NS = 300000,
    MOST_BROKER_STEPS = 10,
};

static struct {
    shm_heap *heap;
    struct load *load;
    struct random random;
    pid_t keeper, workers[LOAD_WORKERS];
    unsigned kills, broker_kills;
    unsigned objects_at_risk, messages_at_risk; /* by this round's deaths */
} soak;

/* A worker is killed only once it has done some work, so a hang ends in SIGALRM instead. */
static void start_worker(unsigned number)
{
    struct worker worker = {
        soak.heap, soak.load, &soak.load->exposures[number], {random_next(&soak.random)}};
    IN_CHILD (soak.workers[number]) {
        alarm(PATIENCE_MS / 1000);
        for (uint64_t left = random_below(&worker.random, MOST_OPERATIONS); left > 0; left--)
            load_operate(&worker);
        arm_sigkill(1 + random_below(&worker.random, LONGEST_FUSE_NS));
        for (;;)
            load_operate(&worker);
    }
}

/* Waits for the next worker to be killed, and gives its number. */
static unsigned await_death(void)
{
    unsigned number = await_killed_worker(soak.workers, LOAD_WORKERS);
    struct exposure *exposure = &soak.load->exposures[number];
    soak.objects_at_risk += atomic_exchange(&exposure->manual_objects, 0);
    soak.messages_at_risk += atomic_exchange(&exposure->messages, 0);
    soak.kills++;
    return number;
}

/* It is given work first, so that it is usually killed in the middle of some. How many steps that
 * work takes depends on the scheduler, so the broker may finish it in fewer than were drawn. */
static void kill_broker(void)
{
    struct heap *heap = &soak.heap->heap;
    pid_t broker = broker_pid(soak.keeper);
    const struct broker_mailbox *mailbox = &heap->header->mailbox;
    uint64_t last_step = mailbox->progress + random_below(&soak.random, MOST_BROKER_STEPS);
    uint64_t cycle = mailbox_request_cycle(heap);
    uint64_t trim = mailbox_request_trim(heap);
    for (int64_t began = now_ms(); mailbox->progress < last_step; usleep(1)) {
        if (gc_cycles_completed(gc_state(heap)) >= cycle && mailbox->trims_done >= trim)
            break;
        require_msg(now_ms() - began < PATIENCE_MS, "the broker hangs: %s", shmd_log());
    }
    require_ok(kill(broker, SIGKILL));
    WAIT_UNTIL(!process_runs(broker));
    soak.broker_kills++;
}

static void kill_for_a_round(void)
{
    for (unsigned number = 0; number < LOAD_WORKERS; number++)
        start_worker(number);
    for (unsigned started = LOAD_WORKERS; started < KILLS_PER_ROUND; started++) {
        start_worker(await_death());
        if (started % KILLS_PER_BROKER == KILLS_PER_BROKER / 2)
            kill_broker();
    }
    for (unsigned left = LOAD_WORKERS; left > 0; left--)
        await_death();
}

static bool is_in_a_cell(shm_ref ref)
{
    for (size_t cell = 0; cell < LOAD_CELLS; cell++)
        if (soak.load->cells[cell] == ref)
            return true;
    return false;
}

static void audit_objects(void)
{
    for (size_t cell = 0; cell < LOAD_CELLS; cell++)
        if (soak.load->cells[cell])
            load_check(soak.heap, soak.load->cells[cell]);
    require_le(free_strays(soak.heap, is_in_a_cell), soak.objects_at_risk);
    soak.objects_at_risk = 0;
}

static unsigned receive_all(shm_ref chan)
{
    unsigned count = 0;
    while (load_receive(soak.heap, soak.load, chan))
        count++;
    return count;
}

static void audit_messages(void)
{
    struct load *load = soak.load;
    receive_all(load->chan);
    do {
        receive_all(load->finalized);
        require_ok(shm_collect(soak.heap));
    } while (load_receive(soak.heap, load, load->finalized));

    unsigned lost = 0;
    for (size_t number = 0; number < min_u64(load->next_message, LOAD_MESSAGES); number++)
        lost += atomic_exchange(&load->messages[number], 0) == MESSAGE_SENT;
    require_le(lost, soak.messages_at_risk);
    load->next_message = soak.messages_at_risk = 0;
}

START_TEST(random_kills_leave_nothing_wedged_corrupted_or_lost)
{
    soak.keeper = shmd_start(NULL, "--limit 64M");
    soak.heap = heap_attach(NULL, 0);
    soak.load = load_create(soak.heap);
    soak.random = random_stream(0);
    while (soak.kills < (soaking() ? SOAK_KILLS : SAMPLE_KILLS)) {
        kill_for_a_round();
        audit_objects();
        audit_messages();
        require_heap_sound();
        if (soak.kills % KILLS_PER_REPORT == 0 && soak.kills < SOAK_KILLS)
            (void)dprintf(STDOUT_FILENO, "%u kills so far\n", soak.kills);
    }

    uint64_t operations = 0;
    for (unsigned worker = 0; worker < LOAD_WORKERS; worker++)
        operations += soak.load->exposures[worker].operations;
    free_strays(soak.heap, NULL);
    require_no_page_lost(soak.heap);
    require_eq(stats_of(soak.heap).bad_frees, 0);
    require_eq(stats_of(soak.heap).clients, 1);
    const struct counters *counters = &soak.heap->heap.header->counters;
    (void)dprintf(STDOUT_FILENO,
                  "%u kills of workers and %u of the broker in %zu operations; %zu locks taken "
                  "over, %zu collections\n",
                  soak.kills, soak.broker_kills, (size_t)operations,
                  (size_t)counters->lock_takeovers, (size_t)stats_of(soak.heap).collections);
}
END_TEST

int main(void)
{
    return RUN_TESTS("random kills", random_kills_leave_nothing_wedged_corrupted_or_lost);
}

/* Random bytes over the allocator's records: a real broker and shmstat report the damage, and
 * neither crashes or hangs. A client trusts the records, so this one makes no call once it has
 * scribbled. */
#include "client/handle/handle.h"
#include "heap/base/mailbox.h"
#include "tests/crash/damage_targets.h"
#include "tests/support/support.h"

enum { SAMPLE_HEAPS = 6, SOAK_HEAPS = 300, ROUNDS = 5, BROKER_TURNS = 20, POLL_US = 100 };

/* Small numbers make plausible indices, which get further than wild ones. */
static void scribble(const struct heap *heap, const struct damage_targets *targets,
                     struct random *random)
{
    uint64_t offset = targets->lines[random_below(random, targets->count)] +
                      random_below(random, CACHE_LINE / sizeof(uint32_t)) * sizeof(uint32_t);
    uint32_t value = (uint32_t)random_next(random) >> random_below(random, 32);
    if (offset >= sizeof(struct identity))
        racy_store((uint32_t *)(heap->base + offset), value);
}

/* The broker stamps the mailbox at the start of each turn. */
static void require_broker_turns(struct heap *heap, pid_t broker)
{
    mailbox_request_cycle(heap);
    mailbox_request_trim(heap);
    for (int turn = 0; turn < BROKER_TURNS; turn++) {
        heap->header->mailbox.seen_at = 0;
        mailbox_ring(heap);
        for (int64_t began = now_ms(); heap->header->mailbox.seen_at == 0; usleep(POLL_US)) {
            require_msg(process_runs(broker), "the broker has died: %s", shmd_log());
            require_msg(now_ms() - began < PATIENCE_MS, "the broker hangs: %s", shmd_log());
        }
    }
}

static int shmstat_status(const char *arguments)
{
    struct outcome outcome = run("shmstat %s", arguments);
    require_msg(outcome.status < KILLED_BY(0) && !strstr(outcome.err, "Sanitizer") &&
                    !strstr(outcome.err, "runtime error"),
                "shmstat %s crashed: %s", arguments, outcome.err);
    return outcome.status;
}

static void overwrite_the_spans(const struct heap *heap, uint32_t count, struct random *random)
{
    uint64_t *words = (uint64_t *)&heap->spans[1];
    for (size_t i = 0; i < (count - 1) * sizeof(struct mspan) / sizeof *words; i++)
        racy_store(&words[i], random_next(random));
}

START_TEST(scattered_damage_neither_crashes_nor_hangs_the_broker_or_shmstat)
{
    static struct damage_targets targets;
    struct random random = random_stream((uint64_t)_i);
    pid_t broker = broker_pid(shmd_start(NULL, "--limit 16M"));
    shm_heap *heap = heap_attach(NULL, 0);
    damage_targets_build(heap, &targets);
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < 4 << 2 * round; i++)
            scribble(&heap->heap, &targets, &random);
        require_broker_turns(&heap->heap, broker);
        shmstat_status("--check");
        shmstat_status("--json");
    }
    require(shmstat_status("--check") != 0);
}
END_TEST

START_TEST(overwritten_spans_are_reported_by_the_broker_and_by_shmstat)
{
    static struct damage_targets targets;
    struct random random = random_stream(0);
    pid_t broker = broker_pid(shmd_start(NULL, "--limit 16M"));
    shm_heap *heap = heap_attach(NULL, 0);
    damage_targets_build(heap, &targets);
    overwrite_the_spans(&heap->heap, heap_span_count(&heap->heap), &random);
    require_broker_turns(&heap->heap, broker);
    WAIT_UNTIL(strstr(shmd_log(), "the heap is damaged"));
    require(shmstat_status("--check") != 0);
    require(process_runs(broker));
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("scribbles");
    TCase *tests = add_case(suite, "scribbles");
    tcase_add_test(tests, overwritten_spans_are_reported_by_the_broker_and_by_shmstat);
    tcase_add_loop_test(tests, scattered_damage_neither_crashes_nor_hangs_the_broker_or_shmstat, 0,
                        soaking() ? SOAK_HEAPS : SAMPLE_HEAPS);
    return run_suite(suite);
}

/* Producers and consumers are killed in mid-flow, and nothing leaks.
 *
 * A ledger outside the heap has a line for each message: its producer writes that the send has
 * returned, and its consumer that it has arrived. */
#include "tests/support/objects.h"

#include <stdatomic.h>

enum { WORKERS = 4, CAPACITY = 8, KILLS = 300, SOAK_KILLS = 10000, MAX_MESSAGES = 1 << 28 };
enum { SENT = 1, ARRIVED = 2 };

struct ledger {
    _Atomic uint64_t next_serial;
    _Atomic uint64_t progress[WORKERS];
    atomic_uchar messages[MAX_MESSAGES];
};

/* The words of a message. */
enum { BODY, SERIAL, BODY_SIZE, MESSAGE_WORDS };

static void produce(shm_heap *heap, shm_ref chan, struct ledger *ledger, struct random *random)
{
    uint64_t serial = ledger->next_serial++;
    require(serial < MAX_MESSAGES);
    size_t size = random_size(random, serial % 64 ? 2 * KIB : 256 * KIB);
    shm_ref body = stamped_new(heap, size, serial);
    shm_ref message = require_ref(shm_new(heap, MESSAGE_WORDS * sizeof(uint64_t), 1));
    words_of(heap, message)[SERIAL] = serial;
    words_of(heap, message)[BODY_SIZE] = size;
    require_ok(shm_store(heap, message, BODY, body));
    require_ok(shm_release(heap, body));
    require_ok(shm_chan_send(heap, chan, message, -1));
    ledger->messages[serial] |= SENT;
    require_ok(shm_release(heap, message));
}

static void consume(shm_heap *heap, shm_ref message, struct ledger *ledger)
{
    const uint64_t *words = words_of(heap, message);
    require(words[SERIAL] < ledger->next_serial);
    require(!(atomic_fetch_or(&ledger->messages[words[SERIAL]], ARRIVED) & ARRIVED));
    require_ok(shm_enter(heap));
    shm_ref body = require_ref(shm_load(heap, message, BODY));
    require_ok(shm_release(heap, message));
    size_t size = words[BODY_SIZE];
    require(has_stamp(heap, body, size, words[SERIAL]));
    require_ok(shm_leave(heap));

    shm_region *scratch = shm_region_new(heap);
    require(scratch);
    require_ref(shm_region_alloc(scratch, size));
    require_ok(shm_region_free(scratch));
}

static bool is_consumer(size_t worker)
{
    return worker % 2;
}

static pid_t start_worker(shm_heap *heap, shm_ref chan, struct ledger *ledger, size_t worker)
{
    pid_t pid;
    IN_CHILD (pid) {
        struct random random = random_stream(ledger->next_serial);
        for (;; ledger->progress[worker]++) {
            if (is_consumer(worker))
                consume(heap, require_ref(shm_chan_recv(heap, chan, -1)), ledger);
            else
                produce(heap, chan, ledger, &random);
        }
    }
    return pid;
}

START_TEST(after_many_kills_one_collection_brings_the_heap_back_to_its_baseline)
{
    shm_heap *heap = heap_start("256M");
    shm_ref chan = require_ref(shm_chan_new(heap, CAPACITY));
    struct shm_stats baseline = stats_of(heap);
    struct ledger *ledger = shared_memory(sizeof *ledger);
    struct random random = random_stream(0);
    pid_t workers[WORKERS];
    for (size_t i = 0; i < WORKERS; i++)
        workers[i] = start_worker(heap, chan, ledger, i);

    size_t kills = soaking() ? SOAK_KILLS : KILLS;
    size_t consumers_killed = WORKERS / 2;
    for (size_t done = 0; done < kills; done++) {
        size_t victim = random_below(&random, WORKERS);
        uint64_t progress = ledger->progress[victim];
        WAIT_UNTIL(ledger->progress[victim] != progress);
        child_kill(workers[victim]);
        consumers_killed += is_consumer(victim);
        workers[victim] = start_worker(heap, chan, ledger, victim);
    }
    for (size_t i = 0; i < WORKERS; i++)
        child_kill(workers[i]);
    for (shm_ref message; (message = shm_chan_recv(heap, chan, 0));)
        consume(heap, message, ledger);

    size_t lost = 0;
    for (size_t serial = 0; serial < ledger->next_serial; serial++)
        lost += ledger->messages[serial] == SENT;
    require_le(lost, consumers_killed);
    require_eq(live_after_collection(heap), baseline.live_objects);
    require_eq(stats_of(heap).live_bytes, baseline.live_bytes);
    require_heap_sound();
    printf("%zu kills, %llu messages, %zu taken by killed consumers; live bytes back at %llu\n",
           kills, (unsigned long long)ledger->next_serial, lost,
           (unsigned long long)baseline.live_bytes);
}
END_TEST

int main(void)
{
    return RUN_TESTS("pipeline",
                     after_many_kills_one_collection_brings_the_heap_back_to_its_baseline);
}

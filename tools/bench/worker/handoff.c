/* One worker allocates and another frees. They are joined by a ring with one writer and one
 * reader, each of which looks at the other's position only when it runs out. A step is one object.
 */
#include "allocator.h"
#include "crew.h"
#include "workloads.h"

#include <stdatomic.h>

enum { RING_SLOTS = 1024, SIZES = 1 << 16, CHUNK_STEPS = 1 << 12 };

struct ring {
    _Alignas(APART) _Atomic uint64_t sent;     /* released by put, acquired by receive */
    _Alignas(APART) _Atomic uint64_t received; /* released by receive, acquired by put */
    _Alignas(APART) object_ref slots[RING_SLOTS];
};

struct sender {
    struct ring *ring;
    uint64_t sent, room_until;
};

static inline void put(struct sender *sender, object_ref object)
{
    struct ring *ring = sender->ring;
    for (unsigned turns = 0; sender->sent == sender->room_until; spin(&turns))
        sender->room_until =
            atomic_load_explicit(&ring->received, memory_order_acquire) + RING_SLOTS;
    ring->slots[sender->sent++ % RING_SLOTS] = object;
    atomic_store_explicit(&ring->sent, sender->sent, memory_order_release);
}

static void send(struct worker *worker)
{
    uint32_t least = (uint32_t)option("least");
    uint32_t most = (uint32_t)option("most");
    uint32_t *sizes = shared_memory(SIZES * sizeof *sizes);
    for (size_t i = 0; i < SIZES; i++)
        sizes[i] = random_uniform(&worker->random, least, most);
    struct sender sender = {.ring = worker->context};
    worker_start(worker);
    do {
        for (size_t i = 0; i < CHUNK_STEPS; i++)
            put(&sender, object_make(sizes[sender.sent % SIZES], sender.sent));
    } while (worker_continues(worker, CHUNK_STEPS));
    put(&sender, 0);
}

static void receive(struct worker *worker)
{
    struct ring *ring = worker->context;
    uint64_t sent = 0;
    worker_start(worker);
    for (uint64_t received = 0;; received++) {
        for (unsigned turns = 0; received == sent; spin(&turns))
            sent = atomic_load_explicit(&ring->sent, memory_order_acquire);
        object_ref object = ring->slots[received % RING_SLOTS];
        if (!object)
            return;
        atomic_store_explicit(&ring->received, received + 1, memory_order_release);
        object_drop(object, received);
    }
}

static void send_or_receive(struct worker *worker)
{
    if (worker->index == 0)
        send(worker);
    else
        receive(worker);
}

void run_handoff(void)
{
    crew_run(2, send_or_receive, shared_memory(sizeof(struct ring)));
}
